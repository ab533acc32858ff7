package preloads

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"slices"

	"github.com/nearhit/nearhit/internal/base/wire"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
)

// A Record is all that makes one preloaded title.
type Record struct {
	Key  store.Key // of its manifest
	Name string
	// URL is that of the manifest, less any credentials. HasSecret says that some were taken out.
	URL       string
	HasSecret bool
	Pinned    bool
	Choices   []Choice // of all the orders that it fulfils
	Warnings  []string
	Pages     []Page
	// Spares are the URLs of what a player of another rung needs, to be given a substitute.
	Spares    []string
	Objects   []store.Key
	SizeBytes int64
	// Checksums are those of the Objects. A record of an earlier release has none, and no ReadUnix either.
	Checksums []uint32
	// ReadUnix is when all objects were last written or read back.
	ReadUnix int64

	isReplacing bool // some objects may still be staged
}

// A Choice is what one order asked for.
type Choice struct{ Rungs, Audio, Subtitles []string }

// A Page is a manifest, a list or a redirect as it is sent while the origin is away. It names only what was preloaded.
type Page struct {
	Key      store.Key
	Response httpcache.Response
	Text     string
}

// magic carries the format's version. A gzip stream follows, whose checksum shows damage.
const magic = "nht1"

var errDamaged = errors.New("it is damaged")

func codeKey(c *wire.Codec, key *store.Key) {
	text := string(key[:])
	c.String(&text)
	copy(key[:], text)
}

func codeList[T any](c *wire.Codec, list *[]T, code func(*T)) {
	wire.Length(c, list)
	for i := range *list {
		code(&(*list)[i])
	}
}

func (r *Record) code(c *wire.Codec) {
	texts := func(lists ...*[]string) {
		for _, list := range lists {
			codeList(c, list, func(text *string) { c.String(text) })
		}
	}
	codeKey(c, &r.Key)
	c.String(&r.Name, &r.URL)
	c.Bool(&r.HasSecret)
	c.Bool(&r.Pinned)
	wire.Int(c, &r.SizeBytes)
	texts(&r.Warnings, &r.Spares)
	codeList(c, &r.Choices, func(choice *Choice) { texts(&choice.Rungs, &choice.Audio, &choice.Subtitles) })
	codeList(c, &r.Objects, func(key *store.Key) { codeKey(c, key) })
	codeList(c, &r.Pages, func(p *Page) {
		var own wire.Codec // a response may gain fields
		p.Response.Code(&own)
		head := string(own.Data)
		codeKey(c, &p.Key)
		c.String(&head, &p.Text)
		own = wire.Reader([]byte(head))
		if p.Response.Status == 0 {
			p.Response.Code(&own)
		}
	})
	if len(c.Data) > 0 { // the records of earlier releases end here
		codeList(c, &r.Checksums, func(checksum *uint32) { wire.Int(c, checksum) })
		wire.Int(c, &r.ReadUnix)
		c.Bool(&r.isReplacing)
	}
}

func (r *Record) encode() []byte {
	var codec wire.Codec
	r.code(&codec)
	out := bytes.NewBufferString(magic)
	packer := gzip.NewWriter(out)
	_, _ = packer.Write(codec.Data) // to memory
	_ = packer.Close()
	return out.Bytes()
}

func decode(data []byte) (*Record, error) {
	const maxBytes = 256 << 20
	packed, isOwn := bytes.CutPrefix(data, []byte(magic))
	unpacker, err := gzip.NewReader(bytes.NewReader(packed))
	if !isOwn || err != nil {
		return nil, errDamaged
	}
	data, err = io.ReadAll(io.LimitReader(unpacker, maxBytes))
	r, codec := &Record{}, wire.Reader(data)
	if err == nil {
		r.code(&codec)
	}
	if err != nil || codec.Failed {
		return nil, errDamaged
	}
	return r, nil
}

// Differs reports whether the object at an index is known to have had other bytes than those of a version.
func (r *Record) Differs(index int, version store.Version) bool {
	return index < len(r.Checksums) && r.Checksums[index] != version.Checksum
}

// IsOpened reports whether the operator has opened the title to everyone.
func (r *Record) IsOpened(objects *store.Store) bool {
	if len(r.Pages) > 0 {
		return r.Pages[0].Response.OpenedByOperator
	}
	for _, key := range r.Objects { // of a plain file
		if o := objects.Get(key); o != nil {
			o.Close()
			return o.Response.OpenedByOperator
		}
	}
	return false
}

// IsPlainFile reports whether the title is one video file, without a manifest.
func (r *Record) IsPlainFile() bool {
	return !slices.ContainsFunc(r.Pages, func(p Page) bool { return p.Response.Manifest })
}
