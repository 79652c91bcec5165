"""The functions and numbers that users give: calling them, checking them, and telling how they were rounded."""
