"""The methods themselves: functions of arrays and a density, with no modelling library."""
