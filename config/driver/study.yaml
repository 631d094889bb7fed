# SafeSCAD, the second study of the DeepDECS paper. The driver data is not public, so it starts from the matrices.
name: Driver attentiveness
classes: [attentive, semi-attentive, inattentive]

matrices: matrices.txt
verifiers:                    # in the order of the matrices: the first changes fastest
  - name: confidence
  - name: gloro

model: model.pm

requirements:                 # 45 minutes are 675 rounds of 3 steps
  constraints:
    - R{"risk"}<=100 [C<=2025]
    - R{"nuisance"}<=6000 [C<=2025]
  objectives:
    risk:
      minimise: R{"risk"}=? [C<=2025]
    nuisance:
      minimise: R{"nuisance"}=? [C<=2025]

search:
  reference: [100, 6000]

pick:
  best: risk

runtime:
  actions:
    all alerts: {set: {c: 7}}
    no alert: {set: {c: 0}}
  safe_action: all alerts
  hold: 4                     # one decision a round
