from recipe_agent.cli import main

main(prog_name="recipe-agent")
