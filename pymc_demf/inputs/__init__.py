"""Reading of the user's data by their labels, which every public function does through here.

Tables of any library become pandas ones, through narwhals. Coordinates are read by their titles and
reference systems, dates in their own calendars, rasters by their coordinates, and masked cells as
missing.
"""
