package library

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"hash/crc32"
	"hash/maphash"
	"slices"
	"strings"
	"sync"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

// This file renders a long playlist piece by piece, so that after a reload only the new pieces cost any work.

var pieceSeed = maphash.MakeSeed()

type pieceKey struct {
	path         string // of its playlist
	hash, routes uint64
}

// A piece is some lines of a playlist, as viewers get them.
type piece struct {
	text           []byte
	isRewritten    bool
	hasCredentials bool
	deflated       func() []byte
}

func (ms *Manifests) pieceOf(address string, lines []byte) *piece {
	path, _, _ := strings.Cut(address, "?")
	key := pieceKey{path, maphash.Bytes(pieceSeed, lines), ms.routeChanges.Load()}
	if p, isKnown := ms.pieces.Get(key); isKnown {
		return p
	}
	text := manifest.RewriteLines(lines, func(ref string) string { return ms.cache.Origins.ToEdge(address, ref) })
	p := &piece{
		text:           slices.Clone(text),
		isRewritten:    !bytes.Equal(text, lines),
		hasCredentials: ms.keys.HasCredentials(lines),
	}
	p.deflated = sync.OnceValue(func() []byte { return deflate(p.text) })
	key.path = strings.Clone(path)
	ms.pieces.Add(key, p, int64(len(text)+len(text)/4+len(path)))
	return p
}

func (ms *Manifests) renderPieces(r *Rendering, address string, texts [][]byte) {
	pieces := make([]*piece, len(texts))
	isRewritten := false
	for i, lines := range texts {
		pieces[i] = ms.pieceOf(address, lines)
		texts[i] = pieces[i].text
		isRewritten = isRewritten || pieces[i].isRewritten
		r.hasCredentials = r.hasCredentials || pieces[i].hasCredentials
	}
	r.Text = r.original
	if isRewritten {
		r.Text = slices.Concat(texts...)
	}
	r.Gzipped = sync.OnceValue(func() []byte {
		blocks := make([][]byte, len(pieces))
		for i, p := range pieces {
			blocks[i] = p.deflated()
		}
		return gzipOf(r.Text, blocks...)
	})
}

// A compressor takes most of a megabyte to set up.
var compressors = sync.Pool{New: func() any {
	w, _ := flate.NewWriter(nil, flate.DefaultCompression) // it fails only for another level
	return w
}}

// deflate returns blocks that others may follow.
func deflate(text []byte) []byte {
	var blocks bytes.Buffer
	w, _ := compressors.Get().(*flate.Writer)
	defer compressors.Put(w)
	w.Reset(&blocks)
	_, _ = w.Write(text) // to memory
	_ = w.Flush()
	return blocks.Bytes()
}

// gzipOf frames the blocks of a text as RFC 1952 says. Several members in a row would be simpler, but some browsers
// read only the first.
func gzipOf(text []byte, blocks ...[]byte) []byte {
	header := []byte{0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff}
	end := []byte{1, 0, 0, 0xff, 0xff} // an empty, final block
	end = binary.LittleEndian.AppendUint32(end, crc32.ChecksumIEEE(text))
	end = binary.LittleEndian.AppendUint32(end, uint32(len(text)))
	return slices.Concat(slices.Concat([][]byte{header}, blocks, [][]byte{end})...)
}
