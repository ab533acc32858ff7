package cachepolicy

// Keep holds a cached object against eviction until [Ledger.Release], also across restarts and when it is replaced.
// Unlike a pin, it is given up only when nothing else is cached. It reports false if the object is not
// cached, or if all that is kept would come to more than limitBytes.
func (l *Ledger) Keep(key Key, limitBytes int64) bool { return l.keep(key, limitBytes, false) }

// KeepRecorded is [Ledger.Keep] for a caller that has its own record of what is to be kept.
// The two can disagree after a crash; see [Ledger.ReleaseUnrecorded].
func (l *Ledger) KeepRecorded(key Key, limitBytes int64) bool { return l.keep(key, limitBytes, true) }

func (l *Ledger) keep(key Key, limitBytes int64, recorded bool) bool {
	l.lock()
	defer l.unlock()
	slot, ok := l.slots[key]
	if !ok {
		return false
	}
	e := &l.entries[slot]
	if !e.kept && l.keptBytes+e.sizeBytes > limitBytes {
		return false
	}
	if e.recorded != recorded {
		e.recorded = recorded
		l.touch(e)
	}
	l.setKept(key, true)
	return true
}

// ReleaseUnrecorded releases what was kept by [Ledger.KeepRecorded], and is not in the caller's record.
func (l *Ledger) ReleaseUnrecorded(isRecorded map[Key]bool) {
	l.lock()
	defer l.unlock()
	for slot := l.keptCount - 1; slot >= 0; slot-- { // a release moves only entries that have been looked at
		if e := &l.entries[slot]; e.recorded && !isRecorded[e.key] {
			l.setKept(e.key, false)
		}
	}
}

// Release undoes Keep.
func (l *Ledger) Release(key Key) {
	l.lock()
	defer l.unlock()
	l.setKept(key, false)
}

// IsKept reports whether an object is cached and kept.
func (l *Ledger) IsKept(key Key) bool {
	l.lock()
	defer l.unlock()
	slot, ok := l.slots[key]
	return ok && l.entries[slot].kept
}

// KeptBytes returns the total size of the kept objects.
func (l *Ledger) KeptBytes() int64 {
	l.lock()
	defer l.unlock()
	return l.keptBytes
}

// setKept moves an entry across the border between those that are kept and those from which victims are drawn.
func (l *Ledger) setKept(key Key, kept bool) {
	if !kept && l.keptCount == 0 {
		return
	}
	slot, ok := l.slots[key]
	if !ok || l.entries[slot].kept == kept {
		return
	}
	e, border := &l.entries[slot], l.keptCount
	e.kept = kept
	l.touch(e)
	if kept {
		l.keptCount, l.keptBytes = l.keptCount+1, l.keptBytes+e.sizeBytes
	} else {
		border--
		l.keptCount, l.keptBytes = border, l.keptBytes-e.sizeBytes
	}
	l.entries[slot], l.entries[border] = l.entries[border], l.entries[slot]
	l.slots[l.entries[slot].key], l.slots[key] = slot, int32(border)
}

// PlaceOf returns the place that a cached object was added with, or the zero value.
func (l *Ledger) PlaceOf(key Key) Place {
	l.lock()
	defer l.unlock()
	if slot, ok := l.slots[key]; ok {
		return l.entries[slot].place
	}
	return Place{}
}
