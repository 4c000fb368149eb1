"""A planner's table to sales: its layout, the roles of its columns, and its periods."""
