package cache

import "sync"

const (
	// Each fetch in progress holds one chunk, and a slow backhaul has thousands.
	chunkBytes = 32 << 10
	// Wide chunks are cheaper to read and write, so a few go round among the fetches that can fill them.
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

// A readBuffer is what one fetch reads into.
type readBuffer struct {
	narrow *[chunkBytes]byte
	wide   *[wideChunkBytes]byte
}

func newReadBuffer() readBuffer { return readBuffer{narrow: takeChunk()} }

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
	return b.narrow[:]
}

func (b *readBuffer) returnWide() {
	if b.wide != nil {
		wideChunks.Put(b.wide)
		b.wide = nil
		<-wideInUse
	}
}

// release must be the last call.
func (b *readBuffer) release() {
	b.returnWide()
	chunks.Put(b.narrow)
}
