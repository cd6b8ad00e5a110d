"""The sums of trees: the main forest and the rough one."""
