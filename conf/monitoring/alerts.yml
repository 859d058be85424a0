# Prometheus alert rules. HoldfastDown expects the scrape job to be named "holdfast".
groups:
  - name: holdfast
    rules:
      - alert: HoldfastDown
        expr: up{job="holdfast"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped, and its host may have no DNS"

      - alert: HoldfastFailingQueries
        expr: |
          sum without (outcome) (rate(holdfast_queries_total{outcome="failure"}[5m]))
            / sum without (outcome) (rate(holdfast_queries_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of the queries of zone {{ $labels.zone }} get SERVFAIL"

      # Half of the default serve-stale-ttl. Pick another bucket if yours differs.
      - alert: HoldfastStaleAnswersAreOld
        expr: |
          rate(holdfast_stale_age_seconds_count[5m])
            > ignoring (le) rate(holdfast_stale_age_seconds_bucket{le=~"1800(\\.0)?"}[5m])
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Zone {{ $labels.zone }} serves answers over 30 minutes old, and fails when their window ends"

      - alert: HoldfastServingStale
        expr: sum without (reason) (rate(holdfast_stale_answers_total{reason!="no_wait"}[2m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Zone {{ $labels.zone }} has been serving stale answers for 5 minutes"

      - alert: HoldfastUpstreamDown
        expr: holdfast_upstream_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Upstream {{ $labels.upstream }} of zone {{ $labels.zone }} answers nothing"

      - alert: HoldfastRegistryDeniesEverything
        expr: holdfast_guarded_domains > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The registry of zone {{ $labels.zone }} looks wiped or unreadable; holdfast status says why"

      - alert: HoldfastReplicasDisagree
        expr: holdfast_disputed_questions > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "An upstream of zone {{ $labels.zone }} may be cut off from its cluster; holdfast status names it"

      - alert: HoldfastWatchBroken
        expr: holdfast_watches{state="broken"} > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Zone {{ $labels.zone }} cannot watch some services; holdfast status says why"

      - alert: HoldfastSharedCacheUnwell
        expr: holdfast_shared_cache_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The shared cache is down, slow or rejecting commands; holdfast status says why"

      - alert: HoldfastSharedCacheHasBadValues
        expr: increase(holdfast_shared_cache_ignored_total{reason!="newer"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The shared cache has values that are ignored as {{ $labels.reason }}; check what else writes to it"

      - alert: HoldfastSheddingLoad
        expr: rate(holdfast_shed_total[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Zone {{ $labels.zone }} is at its {{ $labels.limit }} limit"

      - alert: HoldfastReloadFailed
        expr: increase(holdfast_reloads_total{result="failed"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A reload failed; unless the file is mended, the next start fails too"

      - alert: HoldfastCannotSave
        expr: increase(holdfast_snapshots_total{result="failed"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The state file cannot be written, so a restart would lose recent answers"
