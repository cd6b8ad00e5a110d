from beartype import BeartypeConf, beartype

# The checker behind jaxtyping's shapes. As for mypy, an int may stand for a float.
check_types = beartype(conf=BeartypeConf(is_pep484_tower=True))
