// The panel keeps the last point, so that its command can be copied.
JSON.parse(document.getElementById("points").textContent).forEach((points, front) => {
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
