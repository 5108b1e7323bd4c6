"""The index of a series: numbers, dates in any calendar, periods and durations."""
