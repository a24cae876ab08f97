# Run with: oddflow test flows/freezer.yaml
cases:
  - name: a door that is open for ten minutes tells nobody
    readings:
      - field: temperature
        values: [{value: -20, noise: 0.2, count: 20}, {value: -12, noise: 0.2, count: 10}, -19, -20]
    expect:
      - {node: phone, count: 0}

  - name: half an hour above the limit is critical, from the first day on
    readings:
      - field: temperature
        values: [-20, {value: -12, noise: 0.2, count: 30}, -16, -19]
    expect:
      - {node: phone, where: {kind: rule, state: open, severity: critical, time: +21m}, count: 1}
      - {node: phone, where: {kind: rule, state: closed, time: +32m}, count: 1}
