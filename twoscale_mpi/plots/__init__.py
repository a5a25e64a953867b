"""Pictures and movies. Functions named `draw_` fill axes that they are given."""
