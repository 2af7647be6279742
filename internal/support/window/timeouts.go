package window

// SetTimeouts replaces the flight's timeouts, for a path that has turned out to be of another kind.
func (f *Flight[T]) SetTimeouts(timeouts Timeouts) { f.timeouts = timeouts }
