from recipe_decoder.cli import main

main(prog_name="recipe-decoder")
