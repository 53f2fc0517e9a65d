groups:
  - name: recipe-collector
    rules:
      - alert: RecipeDecoderSilent
        expr: recipe_collector_decoders{state="silent"} > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A decoder has stopped calling {{ $labels.instance }}. `recipe-collector decoders` names it.
      - alert: RecipeStoreFails
        expr: increase(recipe_collector_refusals_total{status=~"503|507"}[5m]) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The store of {{ $labels.instance }} is full or fails, so events wait in the decoders' spools.
      - alert: RecipeSilentLoss
        expr: recipe_collector_suspect_loss_ratio > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ or $labels.switch (printf "The link from %s to %s" $labels.from $labels.to) }} loses
            {{ $value | humanizePercentage }} of its packets. `recipe-collector blame` says more.
      - alert: RecipeWrongClock
        expr: recipe_collector_wrong_clocks > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A decoder's clock differs from that of {{ $labels.instance }}. `recipe-collector decoders` names it.
      - alert: RecipeRequestsRefused
        expr: increase(recipe_collector_refusals_total{status=~"401|403|422|500"}[5m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.instance }} keeps refusing requests with {{ $labels.status }}. A decoder's log has the cause.
      - alert: RecipeCollectorWorkFails
        expr: recipe_collector_failing > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: '"{{ $labels.work }}" fails on {{ $labels.instance }}, so do not trust its silence.'
