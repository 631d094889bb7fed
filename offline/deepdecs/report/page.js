// Two significant digits, as in rounding.py. `rounding` is "round", "floor" or "ceil".
function rounded(value, rounding) {
  const [mantissa, exponent] = value.toExponential(11).split("e");
  const digits = Math[rounding](Number(`${mantissa}e1`));
  return Number(`${digits}e${exponent - 1}`).toLocaleString("en-US", { maximumSignificantDigits: 2 });
}

function followDuty() {
  const fields = [...document.querySelectorAll("#duty input")];
  const { robots, hours, shifts } = Object.fromEntries(fields.map((field) => [field.name, field.valueAsNumber]));
  const hoursIn = { shift: hours, year: robots * hours * shifts };
  const isValid = fields.every((field) => field.validity.valid) && Number.isFinite(hoursIn.year);
  for (const figure of document.querySelectorAll("[data-hourly]")) {
    const { hourly, period, rounding } = figure.dataset;
    figure.textContent = isValid ? rounded(hourly * hoursIn[period], rounding) : "?";
  }
}
document.getElementById("duty")?.addEventListener("input", followDuty);
// A browser may fill the fields as they were before a reload.
addEventListener("pageshow", followDuty);

// On paper nothing can be unfolded.
addEventListener("beforeprint", () => {
  const folded = document.querySelectorAll("body > details:not([open])");
  folded.forEach((section) => (section.open = true));
  addEventListener("afterprint", () => folded.forEach((section) => (section.open = false)), { once: true });
});

// The panel keeps the last point, so that its command can be copied.
JSON.parse(document.getElementById("points")?.textContent ?? "[]").forEach((points, front) => {
  for (const group of document.querySelectorAll(`[id^="front-${front}-"]`)) {
    group.querySelectorAll("use").forEach((marker, index) => {
      marker.addEventListener("pointerenter", () => {
        for (const [key, text] of Object.entries(points[index])) {
          document.getElementById(`point-${key}`).textContent = text;
        }
      });
    });
  }
});
