groups:
  - name: tenure
    rules:
      - alert: TenureOriginFailing
        expr: sum by (instance) (rate(tenure_origin_errors_total[5m])) > 0.05 * sum by (instance) (rate(tenure_requests_total{outcome!="hit"}[5m]))
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "More than 5% of fetches from {{ $labels.instance }} fail." }
      - alert: TenureSiteFailing
        expr: sum by (instance, site) (rate(tenure_site_responses_total{status="5xx"}[5m])) > 0.05 * sum by (instance, site) (rate(tenure_site_responses_total[5m]))
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "More than 5% of the answers for {{ $labels.site }} at {{ $labels.instance }} are server errors." }
      - alert: TenureSheddingLoad
        expr: rate(tenure_refused_total{cause=~"queue-.*|overload"}[5m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "An origin cannot keep up, and {{ $labels.instance }} is answering 503." }
      - alert: TenureMissesQueueing
        expr: histogram_quantile(0.9, sum by (instance, le) (rate(tenure_window_wait_seconds_bucket[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Misses at {{ $labels.instance }} wait over a second for an origin slot." }
      - alert: TenureSavingsFell
        expr: rate(tenure_cost_saved_seconds_total[30m]) / rate(tenure_cost_paid_seconds_total[30m]) < 0.5 * rate(tenure_cost_saved_seconds_total[1d]) / rate(tenure_cost_paid_seconds_total[1d])
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} saves less than half of its usual waiting." }
      - alert: TenureDiskFailing
        expr: increase(tenure_disk_errors_total[15m]) > 0
        labels: { severity: warning }
        annotations: { summary: "The disk tier of {{ $labels.instance }} reports errors." }
      - alert: TenureOutOfTouch
        expr: tenure_cluster_nats_up == 0 or tenure_cluster_current == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot follow the purge log." }
      - alert: TenureReloadFailed
        expr: increase(tenure_reloads_failed_total[15m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} refused new settings. Its log says why." }
      - alert: TenureOriginUnwell
        expr: tenure_origin_up == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The origin {{ $labels.origin }} of {{ $labels.instance }} is down." }
      - alert: TenureCertificateNotRenewed
        expr: tenure_acme_failing > 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot get a certificate. Its log says why." }
      - alert: TenureCertificateEnding
        expr: tenure_acme_expiry_timestamp_seconds - time() < 86400
        for: 15m
        labels: { severity: critical }
        annotations: { summary: "A certificate of {{ $labels.instance }} is missing, or ends within a day." }
      - alert: TenureCertificateFileEnding
        expr: tenure_certificate_expiry_timestamp_seconds{source="file"} - time() < 14 * 86400
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "The certificate for {{ $labels.name }} at {{ $labels.instance }} ends within 14 days. Renew it, and reload." }
