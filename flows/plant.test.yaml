# Run with: oddflow test flows/plant.yaml
cases:
  - name: a spare pump that runs dry is told to its own site alone
    readings:
      - {sensor: {site: north, pump: spare}, field: inlet, values: [{value: 2, noise: 0.01, count: 10}]}
      - {sensor: {site: north, pump: spare}, field: outlet, values: [{value: 2.1, noise: 0.01, count: 10}]}
    expect:
      - {node: north-chat, where: {kind: rule, severity: warning}, count: 1}
      - {node: south-mail, count: 0}
      - {node: on-call, count: 0}

  - name: a main pump also calls whoever is on call
    readings:
      - {sensor: {site: south, pump: main}, field: inlet, values: [{value: 2, noise: 0.01, count: 10}]}
      - {sensor: {site: south, pump: main}, field: outlet, values: [{value: 2.1, noise: 0.01, count: 10}]}
    expect:
      - {node: north-chat, count: 0}
      - {node: south-mail, count: 1}
      - {node: on-call, where: {severity: critical}, count: 1}
