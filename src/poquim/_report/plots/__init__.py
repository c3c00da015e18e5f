"""Pictures. Marks differ in shape and shade as well as hue, so they survive greyscale."""
