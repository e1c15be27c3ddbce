"""What the meters read: channels, frames in time order, and their moments."""
