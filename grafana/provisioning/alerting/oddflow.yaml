# Written by `oddflow grafana`.
apiVersion: 1
groups:
  - name: oddflow
    folder: oddflow
    interval: 1m
    rules:
      - uid: oddflow-alert
        title: 'oddflow: new incidents'
        condition: C
        for: 0s
        noDataState: OK
        execErrState: Error
        annotations:
          summary: Grave incidents were found in the last 10 minutes. The Fleet dashboard lists them.
        data:
          - refId: A
            datasourceUid: oddflow-influxdb
            relativeTimeRange:
              from: 600
              to: 0
            model:
              refId: A
              query: SELECT non_negative_difference("grave_incidents") FROM "oddflow_health" WHERE $timeFilter GROUP BY "flow"
              rawQuery: true
              resultFormat: time_series
              alias: $tag_flow
          - refId: B
            datasourceUid: __expr__
            relativeTimeRange:
              from: 600
              to: 0
            model:
              refId: B
              type: reduce
              expression: A
              reducer: sum
              settings:
                mode: dropNN
          - refId: C
            datasourceUid: __expr__
            relativeTimeRange:
              from: 600
              to: 0
            model:
              refId: C
              type: threshold
              expression: B
              conditions:
                - evaluator:
                    type: gt
                    params:
                      - 0
