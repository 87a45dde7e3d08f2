"""How a recurrence is run: primitives, walks, schedules and meshes. No recurrence lives here."""
