"""What the control room already knows, held against the alarms and models of any method."""
