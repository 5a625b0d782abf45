"""Linear operators: the base class, its algebra, and the sensing and analysis families."""
