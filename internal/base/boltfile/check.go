package boltfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"os"

	"golang.org/x/sys/unix"
)

// bbolt trusts its pages: a damaged one can make it loop for ever, ask for all memory, or fail at some later write.
// This file therefore walks a file's tree first, visiting each page once.

const (
	headerBytes, elementBytes, metaBytes = 16, 16, 64
	branchPage, leafPage, freeListPage   = 0x01, 0x02, 0x10
	maxTreeDepth                         = 64
)

var order = binary.NativeEndian

// checkFile passes a file that is missing or empty. It holds the lock meanwhile, so that no other process writes.
func checkFile(path string) error {
	f, err := os.Open(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil || info.Size() == 0 || unix.Flock(int(f.Fd()), unix.LOCK_SH|unix.LOCK_NB) != nil {
		return err // bbolt reports the lock
	}
	data, err := unix.Mmap(int(f.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	defer unix.Munmap(data) //nolint:errcheck // it fails only for a wrong address
	return check(data)
}

type walk struct {
	data      []byte
	pageBytes uint64
	seen      []bool // by page
}

// check relies on Guard for what lies out of bounds.
func check(data []byte) error {
	return Guard(func() error {
		meta := newestMeta(data[:len(data):len(data)])
		if meta == nil {
			return fmt.Errorf("%w: it has no sound header", ErrDamaged)
		}
		pageBytes := uint64(order.Uint32(meta[8:]))
		pages := order.Uint64(meta[40:])
		if pageBytes < headerBytes+metaBytes || pages > uint64(len(data))/pageBytes {
			return fmt.Errorf("%w: it has been cut short", ErrDamaged)
		}
		w := walk{data, pageBytes, make([]bool, pages)}
		w.seen[0], w.seen[1] = true, true
		freeList := order.Uint64(meta[32:])
		if !w.node(w.page(order.Uint64(meta[16:])), nil, nil, 0) ||
			(freeList != 1<<64-1 && !w.freeList(w.page(freeList))) {
			return fmt.Errorf("%w: its pages do not form a tree", ErrDamaged)
		}
		return nil
	})
}

func newestMeta(data []byte) (newest []byte) {
	// the second follows after one page, of any size
	for at := 0; at+headerBytes+metaBytes <= min(len(data), 1<<17); at = max(1024, 2*at) {
		meta, sum := data[at+headerBytes:][:metaBytes], fnv.New64a()
		sum.Write(meta[:56])
		if sum.Sum64() == order.Uint64(meta[56:]) &&
			(newest == nil || order.Uint64(meta[48:]) > order.Uint64(newest[48:])) {
			newest = meta
		}
	}
	return newest
}

func (w *walk) claim(id uint64) bool {
	wasFree := !w.seen[id]
	w.seen[id] = true
	return wasFree
}

// page returns one with its overflow, or nil if it has been seen or has another's number.
func (w *walk) page(id uint64) []byte {
	head := w.data[id*w.pageBytes:]
	count := 1 + uint64(order.Uint32(head[12:]))
	for i := range count {
		if order.Uint64(head) != id || !w.claim(id+i) {
			return nil
		}
	}
	return head[: count*w.pageBytes : count*w.pageBytes]
}

// node checks that the keys rise from low on, and stay below high unless that is nil.
func (w *walk) node(page, low, high []byte, depth int) bool {
	if page == nil || depth > maxTreeDepth {
		return false
	}
	kind, count := order.Uint16(page[8:]), int(order.Uint16(page[10:]))
	if kind != leafPage && (kind != branchPage || count == 0) {
		return false
	}
	for i := range count {
		element := page[headerBytes+i*elementBytes:]
		key := keyOf(element, kind)
		rise := bytes.Compare(key, low)
		if len(key) == 0 || rise < 0 || (rise == 0 && i > 0) || (high != nil && bytes.Compare(key, high) >= 0) {
			return false
		}
		low = key
		if kind == leafPage {
			if !w.value(element, depth) {
				return false
			}
			continue
		}
		next := high
		if i+1 < count {
			next = keyOf(element[elementBytes:], kind)
		}
		if !w.node(w.page(order.Uint64(element[8:])), key, next, depth+1) {
			return false
		}
	}
	return true
}

func keyOf(element []byte, kind uint16) []byte {
	if kind == leafPage {
		return element[order.Uint32(element[4:]):][:order.Uint32(element[8:])]
	}
	return element[order.Uint32(element):][:order.Uint32(element[4:])]
}

// value goes into a bucket. Those stand at the top of nearhit's files, and nothing else does.
func (w *walk) value(element []byte, depth int) bool {
	const bucketDepth = maxTreeDepth / 2
	sizeBytes := order.Uint32(element[12:])
	value := element[order.Uint32(element[4:]):][order.Uint32(element[8:]):][:sizeBytes:sizeBytes]
	switch flags := order.Uint32(element); {
	case depth >= bucketDepth:
		return flags == 0
	case flags != 1:
		return false
	case order.Uint64(value) == 0: // its one page follows in place
		return order.Uint16(value[16+8:]) == leafPage && w.node(value[16:], nil, nil, bucketDepth)
	}
	return w.node(w.page(order.Uint64(value)), nil, nil, bucketDepth)
}

func (w *walk) freeList(page []byte) bool {
	if page == nil || order.Uint16(page[8:]) != freeListPage {
		return false
	}
	count, ids := uint64(order.Uint16(page[10:])), page[headerBytes:]
	if count == 0xFFFF {
		count, ids = order.Uint64(ids), ids[8:]
	}
	for i := range count {
		if !w.claim(order.Uint64(ids[8*i:])) {
			return false
		}
	}
	return true
}
