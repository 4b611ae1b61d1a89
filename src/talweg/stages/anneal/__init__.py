"""Methods that walk from a start, and sometimes uphill."""
