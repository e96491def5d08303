"""Find changes of power, in one band or in any."""
