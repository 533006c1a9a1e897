"""The plots of a report, one a module. Each draws arrays that were computed elsewhere."""
