package cachepolicy

// Pin holds a cached object against eviction until [Ledger.Unpin], also across restarts and when it is replaced.
// Unlike a protected object, it is given up only when nothing else is cached. It reports false if the object is not
// cached, or if all that is pinned would come to more than limitBytes.
func (l *Ledger) Pin(key Key, limitBytes int64) bool { return l.pin(key, limitBytes, false) }

// PinRecorded is [Ledger.Pin] for a caller that has its own record of what is to be pinned.
// The two can disagree after a crash; see [Ledger.UnpinUnrecorded].
func (l *Ledger) PinRecorded(key Key, limitBytes int64) bool { return l.pin(key, limitBytes, true) }

func (l *Ledger) pin(key Key, limitBytes int64, recorded bool) bool {
	l.lock()
	defer l.unlock()
	slot, ok := l.slots[key]
	if !ok {
		return false
	}
	e := &l.entries[slot]
	if !e.pinned && l.pinnedBytes+e.sizeBytes > limitBytes {
		return false
	}
	if e.recorded != recorded {
		e.recorded = recorded
		l.touch(e)
	}
	l.setPinned(key, true)
	return true
}

// UnpinUnrecorded unpins what was pinned by [Ledger.PinRecorded], and is not in the caller's record.
func (l *Ledger) UnpinUnrecorded(isRecorded map[Key]bool) {
	l.lock()
	defer l.unlock()
	for slot := l.pinnedCount - 1; slot >= 0; slot-- { // unpinning moves only entries that have been looked at
		if e := &l.entries[slot]; e.recorded && !isRecorded[e.key] {
			l.setPinned(e.key, false)
		}
	}
}

// Unpin undoes Pin.
func (l *Ledger) Unpin(key Key) {
	l.lock()
	defer l.unlock()
	l.setPinned(key, false)
}

// IsPinned reports whether an object is cached and pinned.
func (l *Ledger) IsPinned(key Key) bool {
	l.lock()
	defer l.unlock()
	slot, ok := l.slots[key]
	return ok && l.entries[slot].pinned
}

// PinnedBytes returns the total size of the pinned objects.
func (l *Ledger) PinnedBytes() int64 {
	l.lock()
	defer l.unlock()
	return l.pinnedBytes
}

// setPinned moves an entry across the border between those that are pinned and those from which victims are drawn.
func (l *Ledger) setPinned(key Key, pinned bool) {
	if !pinned && l.pinnedCount == 0 {
		return
	}
	slot, ok := l.slots[key]
	if !ok || l.entries[slot].pinned == pinned {
		return
	}
	e, border := &l.entries[slot], l.pinnedCount
	e.pinned = pinned
	l.touch(e)
	if pinned {
		l.pinnedCount++
		l.pinnedBytes += e.sizeBytes
	} else {
		border--
		l.pinnedCount, l.pinnedBytes = border, l.pinnedBytes-e.sizeBytes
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
