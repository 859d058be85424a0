# For `promtool test rules`. The zone "calm" has the everyday faults, which must wake nobody.
rule_files: [../../conf/monitoring/alerts.yml]
tests:
  - name: an outage warns first, and pages once answers are old or fail
    interval: 1m
    input_series:
      - { series: 'holdfast_upstream_up{zone="consul",upstream="a"}', values: 0x60 }
      - { series: 'holdfast_guarded_domains{zone="consul"}', values: 1x60 }
      - { series: 'holdfast_disputed_questions{zone="consul"}', values: 1x60 }
      - { series: 'holdfast_disputed_questions{zone="calm"}', values: 0x17 1x2 0x40 }
      - { series: 'holdfast_watches{zone="consul",state="broken"}', values: 1x60 }
      - { series: 'holdfast_stale_answers_total{zone="consul",reason="down"}', values: 0+60x60 }
      - { series: 'holdfast_stale_age_seconds_count{zone="consul"}', values: 0+60x60 }
      - { series: 'holdfast_stale_age_seconds_bucket{zone="consul",le="1800"}', values: 0+60x30 1800x29 }
      - { series: 'holdfast_queries_total{zone="consul",outcome="stale"}', values: 0+60x60 }
      - { series: 'holdfast_queries_total{zone="consul",outcome="failure"}', values: 0x40 0+60x19 }
      - { series: 'holdfast_stale_answers_total{zone="calm",reason="no_wait"}', values: 0+60x60 }
      - { series: 'holdfast_stale_answers_total{zone="calm",reason="timeout"}', values: 0x17 1x42 }
      - { series: 'holdfast_queries_total{zone="calm",outcome="hit"}', values: 0+100x60 }
      - { series: 'holdfast_queries_total{zone="calm",outcome="failure"}', values: 0+1x60 }
    promql_expr_test:
      - expr: &firing count by (alertname, zone) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { value: 1, labels: '{alertname="HoldfastRegistryDeniesEverything",zone="consul"}' }
          - { value: 1, labels: '{alertname="HoldfastReplicasDisagree",zone="consul"}' }
          - { value: 1, labels: '{alertname="HoldfastServingStale",zone="consul"}' }
          - { value: 1, labels: '{alertname="HoldfastUpstreamDown",zone="consul"}' }
          - { value: 1, labels: '{alertname="HoldfastWatchBroken",zone="consul"}' }
      - expr: count by (alertname, zone) (ALERTS{alertstate="firing",severity="critical"})
        eval_time: 55m
        exp_samples:
          - { value: 1, labels: '{alertname="HoldfastFailingQueries",zone="consul"}' }
          - { value: 1, labels: '{alertname="HoldfastStaleAnswersAreOld",zone="consul"}' }

  - name: the resolver's own troubles alert while they last
    interval: 1m
    input_series:
      - { series: 'up{job="holdfast"}', values: 0x15 1x45 }
      - { series: 'holdfast_shed_total{zone=".",limit="refresh"}', values: 0+5x15 75x45 }
      - { series: 'holdfast_reloads_total{result="failed"}', values: 0x10 1x50 }
      - { series: 'holdfast_snapshots_total{result="failed"}', values: 0+1x15 15x45 }
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { value: 1, labels: '{alertname="HoldfastDown"}' }
          - { value: 1, labels: '{alertname="HoldfastSheddingLoad",zone="."}' }
          - { value: 1, labels: '{alertname="HoldfastReloadFailed"}' }
          - { value: 1, labels: '{alertname="HoldfastCannotSave"}' }
      - { expr: *firing, eval_time: 40m, exp_samples: [] }

  - name: the shared cache alerts when it stays unwell or has bad values, and not for a failover or an upgrade
    interval: 1m
    input_series:
      - { series: 'holdfast_shared_cache_up{instance="cut-off"}', values: 0x15 1x45 }
      - { series: 'holdfast_shared_cache_up{instance="calm"}', values: 1x13 0 0 1x44 }
      - { series: 'holdfast_shared_cache_ignored_total{instance="cut-off",reason="foreign"}', values: 0x10 1x50 }
      - { series: 'holdfast_shared_cache_ignored_total{instance="calm",reason="newer"}', values: 0+1x60 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { value: 1, labels: '{alertname="HoldfastSharedCacheUnwell",instance="cut-off"}' }
          - { value: 1, labels: '{alertname="HoldfastSharedCacheHasBadValues",instance="cut-off"}' }
      - { expr: *firing, eval_time: 40m, exp_samples: [] }
