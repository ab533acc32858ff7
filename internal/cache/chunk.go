package cache

import "sync"

const (
	// Each fetch in progress holds one chunk, and a slow backhaul has thousands.
	chunkBytes = 32 << 10
	// A file costs a third less to write in wide chunks, so a few go round among the fetches that can fill them.
	wideChunkBytes, maxWideChunks = 256 << 10, 64
)

var (
	chunks     = sync.Pool{New: func() any { return new([chunkBytes]byte) }}
	wideChunks = sync.Pool{New: func() any { return new([wideChunkBytes]byte) }}
	wideInUse  = make(chan struct{}, maxWideChunks)
)

func takeChunk() *[chunkBytes]byte {
	chunk, _ := chunks.Get().(*[chunkBytes]byte)
	return chunk
}

// A readBuffer is what one fetch reads into. The zero value is ready.
type readBuffer struct {
	narrow *[chunkBytes]byte
	wide   *[wideChunkBytes]byte
}

// next returns the room for a read, and ends the use of the one before. It is wide if that is wanted and one is free.
func (b *readBuffer) next(wantWide bool) []byte {
	if !wantWide {
		b.returnWide()
	} else if b.wide == nil {
		select {
		case wideInUse <- struct{}{}:
			b.wide, _ = wideChunks.Get().(*[wideChunkBytes]byte)
		default:
		}
	}
	if b.wide != nil {
		return b.wide[:]
	}
	if b.narrow == nil {
		b.narrow = takeChunk()
	}
	return b.narrow[:]
}

func (b *readBuffer) returnWide() {
	if b.wide != nil {
		wideChunks.Put(b.wide)
		b.wide = nil
		<-wideInUse
	}
}

func (b *readBuffer) release() {
	if b.returnWide(); b.narrow != nil {
		chunks.Put(b.narrow)
		b.narrow = nil
	}
}
