groups:
  - name: airmend
    rules:
      - alert: AirmendDown
        expr: >-
          up{job="airmend"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The agent does not answer.
      - alert: AirmendVideoLost
        expr: >-
          rate(airmend_lost_total[5m]) / (rate(airmend_lost_total[5m]) + rate(airmend_delivered_total[5m])) > 0.001
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 0.1% of a flow stays lost. Raise the latency, lower the bit rate, or improve the link.
      - alert: AirmendVideoFrozen
        expr: >-
          rate(airmend_frozen_seconds_total[5m]) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The picture is late or broken for over 1% of the time. 'airmend status --history' says why.
      - alert: AirmendNoPeer
        expr: >-
          airmend_peers{role="repair"} == 0 and rate(airmend_delivered_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Video flows, but no protect agent is heard.
      - alert: AirmendKeyMismatch
        expr: >-
          rate(airmend_wrong_key_total[5m]) > 0 or rate(airmend_interface_wrong_key_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Packets with another key keep coming.
      - alert: AirmendOverheadCapped
        expr: >-
          rate(airmend_capped_total[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The overhead cap is holding repair back.
      - alert: AirmendOverrun
        expr: >-
          rate(airmend_overruns_total[5m]) > 0 or rate(airmend_interface_overruns_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Packets overrun a socket buffer. Run airmend doctor on that host.
      - alert: AirmendFlowLimit
        expr: >-
          rate(airmend_interface_refused_flows_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Flows pass unprotected because a limit has been reached.
