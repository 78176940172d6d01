"""Programs that make parts of the manual. They are not pages of it."""
