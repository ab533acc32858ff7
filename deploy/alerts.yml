# Rules for Prometheus. They take the edges' job to be named nearhit. docs/monitoring.md lists the metrics.
groups:
  - name: nearhit
    rules:
      - alert: NearhitDown
        expr: up{job="nearhit"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer."}
      - alert: NearhitUrgentProblem
        expr: nearhit_problems{urgent="true", kind!="any"} > 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has a problem of the kind {{ $labels.kind }}. Its dashboard says what to do."}
      - alert: NearhitOriginDown
        expr: nearhit_origin_up == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.origin }} fails. What is cached is served meanwhile."}
      - alert: NearhitViewersStall
        expr: rate(nearhit_video_stall_seconds_total[15m]) > 0.02 * avg_over_time(nearhit_viewers[15m]) and nearhit_viewers >= 3
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Viewers of {{ $labels.instance }} stall for over 2% of their time."}
      - alert: NearhitCertificateExpires
        expr: nearhit_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations: {summary: "The certificate of {{ $labels.instance }} expires within two weeks."}
