# Run with: oddflow test flows/influxdb.yaml
cases:
  - name: a spike is one incident
    readings:
      - sensor: {site: north, sensor_id: b1}
        field: temperature
        values: [{value: 60, noise: 0.3, count: 300}, 95, {value: 60, noise: 0.3, count: 100}]
    expect:
      - {node: detect, where: {value: 95, outlier: true}}
      - {node: incidents, where: {state: open, sensor: north/b1, kind: spike}, count: 1}

  - name: a steady boiler raises nothing
    readings:
      - values: [{value: 60, noise: 0.3, count: 500}]
    expect:
      - {node: incidents, count: 0}

  - name: silence is noticed
    readings:
      - values: [{value: 60, noise: 0.3, count: 120}]
    until: +6h
    expect:
      - {node: incidents, where: {kind: gap, time: {above: +2h, below: +3h}}, count: 1}
