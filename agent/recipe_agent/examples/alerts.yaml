groups:
  - name: recipe-agent
    rules:
      - alert: RecipePortNotTraced
        expr: recipe_agent_ports{state="refused"} > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The agent on {{ $labels.instance }} cannot put the switch on a port. Its log says why.
      - alert: RecipeSwitchOvertaken
        expr: recipe_agent_ports{state="overtaken"} > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Another tool's tc program insists on running before the switch on {{ $labels.instance }}. The agent's log names it.
      - alert: RecipeNothingTraced
        expr: recipe_agent_ports{state="traced"} == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: No port on {{ $labels.instance }} fits the agent's `devices`. Check the names in its file.
      - alert: RecipeFileRefused
        expr: recipe_agent_file_refused == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The agent on {{ $labels.instance }} refused its file, and would not start again. Its log says why.
