package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
)

// This file fetches one object as several ranges side by side, and joins them into the response that one request would
// have had.

// A version is what proves that two ranges are of one object.
type version struct {
	validator  string // a strong one
	totalBytes int64
}

func validatorOf(response *http.Response) string {
	r := httpcache.Response{Header: httpcache.EndToEnd(response.Header), BornUnixMS: time.Now().UnixMilli()}
	if r.Header.Get("Content-Encoding") != "" { // it may be compressed anew for each request
		return ""
	}
	return r.StrongValidator()
}

// A piece is one range. Its fields need the lock of its joinedBody.
type piece struct {
	offset, end int64
	heldBytes   int64 // of the memory for pieces

	status  int     // 0 until the header has come
	version version // zero unless the answer is the range that was asked for
	data    []byte  // what has come so far
	ended   bool
}

// A joinedBody reads the pieces of an object in order, and asks for more of them as it goes.
//
// The first pieces are all asked for at once, before the object's size and validator are known, because that saves a
// round trip. Later ones carry If-Range. No byte of a piece is passed on unless the piece has the version of the first.
type joinedBody struct {
	client  *Client
	server  *server
	request *request
	ctx     context.Context
	// asking ends the requests for pieces.
	asking     context.Context
	stopAsking context.CancelFunc

	mu      sync.Mutex
	changed sync.Cond
	version version // of the first piece; zero until that has been accepted
	split   backhaul.Split
	pieces  []*piece // in order, from the one that is being read
	running int
	readTo  int64 // offsets in the object
	askedTo int64
	end     int64 // a guess, until the version is known

	// rest takes the place of the pieces after one of them has failed. It belongs to the reader.
	rest io.ReadCloser
}

// sendInRanges is sendFollowing for a request that may be split. It asks in the usual way where ranges do not pay or do
// not work.
func (c *Client) sendInRanges(ctx context.Context, to *server, r *request) (*http.Response, error) {
	mostAtOnce := to.mostRanges()
	if r.expectedBytes == 0 || mostAtOnce == 1 {
		return c.sendWhole(ctx, to, r)
	}
	split := to.pool.path.Split(r.transfer, r.expectedBytes)
	if split.AtOnce == 1 {
		return c.sendWhole(ctx, to, r)
	}
	split.AtOnce = min(split.AtOnce, mostAtOnce)
	return c.sendSplit(ctx, to, r, split)
}

func (c *Client) sendSplit(ctx context.Context, to *server, r *request, split backhaul.Split) (*http.Response, error) {
	b := &joinedBody{client: c, server: to, request: r, ctx: ctx, split: split}
	b.changed.L = &b.mu
	b.asking, b.stopAsking = context.WithCancel(ctx)
	response, err := b.open(to.ranges.isTrusted())
	if response != nil || err != nil {
		return response, err
	}
	return c.sendWhole(ctx, to, r)
}

func (c *Client) sendWhole(ctx context.Context, to *server, r *request) (*http.Response, error) {
	response, err := c.sendFollowing(ctx, to, r)
	if err == nil && r.method == http.MethodGet {
		to.ranges.noteWhole(response, r.expectedBytes > 0)
	}
	return response, err
}

// open asks for the first pieces, and returns the joined response. It returns neither that nor an error if the object
// has to be asked for whole. Unless the origin is trusted, it waits for the headers of all those pieces, so that their
// failure costs the viewer nothing.
func (b *joinedBody) open(trusted bool) (*http.Response, error) {
	wanted, isPart := httpcache.ParseRange(b.request.header.Get("Range"))
	b.mu.Lock()
	b.readTo, b.askedTo = wanted.First, wanted.First
	b.end = wanted.First + b.request.expectedBytes
	first := b.addPiece()
	b.askForMore()
	b.mu.Unlock()

	// The first piece may turn out to be the whole response, which must then outlive the others.
	firstCtx, stopFirst := context.WithCancel(b.ctx)
	response, err := b.ask(firstCtx, first, "")
	if err != nil || b.isWholeAnswer(response, isPart) {
		b.abandon()
		if err != nil {
			stopFirst()
			return nil, err
		}
		response.Body = closing{response.Body, stopFirst}
		return response, nil
	}
	context.AfterFunc(b.asking, stopFirst)
	joined := *response
	go b.receive(first, response)
	if !b.accept(first, trusted, wanted, isPart) {
		b.abandon()
		return nil, b.ctx.Err()
	}
	b.describe(&joined, wanted.First, isPart)
	return &joined, nil
}

// isWholeAnswer reports whether the answer to the first range is also that to the request itself.
func (b *joinedBody) isWholeAnswer(response *http.Response, isPart bool) bool {
	status := response.StatusCode
	if status == http.StatusOK && (isPart || response.ContentLength != 0) {
		b.server.ranges.noteFault()
	}
	return status == http.StatusOK || status == http.StatusNotFound || status == http.StatusGone || isRedirect(status)
}

// accept takes the object's version from the first piece, and reports whether the pieces can be joined.
func (b *joinedBody) accept(first *piece, trusted bool, wanted httpcache.Range, isPart bool) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	awaited := slices.Clone(b.pieces)
	if trusted {
		awaited = awaited[:1]
	}
	for _, p := range awaited {
		if p != first && p.offset >= first.version.totalBytes {
			break // the object is smaller than was expected
		}
		for p.status == 0 && !p.ended {
			b.changed.Wait()
		}
		if p.version.validator == "" || p.version != first.version {
			b.noteFailure(p, p == first)
			return false
		}
	}
	b.version, b.end = first.version, first.version.totalBytes
	if isPart {
		b.end = min(b.end, wanted.Last+1)
	}
	b.askForMore()
	return true
}

// noteFailure tells the origin's record why a piece could not be used.
func (b *joinedBody) noteFailure(p *piece, isFirst bool) {
	switch {
	case p.status == http.StatusTooManyRequests, p.status == http.StatusServiceUnavailable,
		p.status == 0 && b.ctx.Err() == nil:
		b.server.ranges.noteRefusal(b.split.AtOnce)
	case isFirst && p.status != http.StatusPartialContent:
		b.server.ranges.noteDoubt() // it may be about the object, or about the viewer
	case p.status != 0 && (p.version.validator == "" || p.version != b.version):
		b.server.ranges.noteFault()
	}
}

// describe turns the first piece's response into that for all that was wanted.
func (b *joinedBody) describe(response *http.Response, offset int64, isPart bool) {
	header := response.Header
	for _, name := range httpcache.ContentDigests {
		header.Del(name)
	}
	response.Body, response.ContentLength = b, b.end-offset
	header.Set("Content-Length", strconv.FormatInt(response.ContentLength, 10))
	if isPart {
		header.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", offset, b.end-1, b.version.totalBytes))
		return
	}
	header.Del("Content-Range")
	response.StatusCode, response.Status = http.StatusOK, "200 OK"
}

// addPiece lists the next piece as running. It needs the lock.
func (b *joinedBody) addPiece() *piece {
	p := &piece{offset: b.askedTo, end: min(b.askedTo+b.split.RangeBytes, b.end)}
	// A little more is asked for at the end. Otherwise a small remainder would cost a request and a round trip of its
	// own.
	if spareBytes := b.split.RangeBytes / 2; b.end-p.end < spareBytes {
		p.end = b.end
		if b.version.validator == "" && b.request.header.Get("Range") == "" {
			p.end += spareBytes
		}
	}
	p.heldBytes = p.end - p.offset
	b.client.pieceBytes.Add(p.heldBytes)
	b.pieces = append(b.pieces, p)
	b.askedTo = p.end
	b.running++
	return p
}

// askForMore starts as many pieces as may run. It needs the lock.
func (b *joinedBody) askForMore() {
	const mostWavesAhead = 4
	for b.askedTo < b.end && b.asking.Err() == nil && b.running < b.split.AtOnce {
		mayHoldMore := len(b.pieces) < mostWavesAhead*b.split.AtOnce &&
			b.client.pieceBytes.Load() < b.client.maxPieceBytes
		if len(b.pieces) > 0 && !mayHoldMore {
			return
		}
		p, validator := b.addPiece(), b.version.validator
		go func() {
			response, _ := b.ask(b.asking, p, validator)
			b.receive(p, response)
		}()
	}
}

func (b *joinedBody) ask(ctx context.Context, p *piece, validator string) (*http.Response, error) {
	r := *b.request
	r.expectedBytes = p.end - p.offset
	r.header = r.header.Without("Range")
	r.header.Add("Range", "bytes="+httpcache.Range{First: p.offset, Last: p.end - 1}.String())
	if validator != "" {
		r.header.Add("If-Range", validator)
	}
	return b.client.sendFollowing(ctx, b.server, &r)
}

// versionOf returns the version of a response that is just the piece's range, or as much of it as the object has.
func (p *piece) versionOf(response *http.Response) (v version, sizeBytes int64) {
	offset, length, totalBytes, ok := httpcache.ParseContentRange(response.Header.Get("Content-Range"))
	if response.StatusCode != http.StatusPartialContent || !ok || offset != p.offset ||
		offset+length != min(p.end, totalBytes) ||
		(response.ContentLength >= 0 && response.ContentLength != length) {
		return v, 0
	}
	return version{validatorOf(response), totalBytes}, length
}

// receive reads a response into its piece. response is nil if there was none.
func (b *joinedBody) receive(p *piece, response *http.Response) {
	defer b.change(func() {
		p.ended = true
		b.running--
		if b.version.validator != "" {
			b.askForMore()
		}
	})
	if response == nil {
		return
	}
	defer response.Body.Close()
	v, sizeBytes := p.versionOf(response)
	b.change(func() { p.status, p.version = response.StatusCode, v })
	data := make([]byte, sizeBytes)
	for filled := 0; filled < len(data); {
		n, err := response.Body.Read(data[filled:])
		filled += n
		b.change(func() { p.data = data[:filled] })
		if err != nil {
			return
		}
	}
	// Reading to the end keeps the connection. An error's text is short.
	const mostTextBytes = 4 << 10
	_, _ = io.CopyN(io.Discard, response.Body, mostTextBytes)
}

func (b *joinedBody) change(do func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	do()
	b.changed.Broadcast()
}

var errPieceFailed = errors.New("a range of the object failed")

// Read implements io.Reader.
func (b *joinedBody) Read(into []byte) (n int, err error) {
	if b.rest == nil {
		n, err = b.readPieces(into)
		if !errors.Is(err, errPieceFailed) {
			return n, err
		}
		b.abandon()
		if b.rest, err = b.askForRest(); err != nil {
			return 0, err
		}
	}
	n, err = b.rest.Read(into[:min(int64(len(into)), b.end-b.readTo)])
	b.readTo += int64(n)
	if b.readTo == b.end {
		return n, io.EOF
	}
	if errors.Is(err, io.EOF) {
		return n, io.ErrUnexpectedEOF
	}
	return n, err
}

func (b *joinedBody) readPieces(into []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.readTo < b.end {
		if len(b.pieces) == 0 {
			return 0, errPieceFailed
		}
		p := b.pieces[0]
		switch done := b.readTo - p.offset; {
		case b.readTo == p.end:
			b.pieces = slices.Delete(b.pieces, 0, 1)
			b.client.pieceBytes.Add(-p.heldBytes)
			b.server.ranges.noteJoined()
			b.askForMore()
		case p.version == b.version && done < int64(len(p.data)):
			n := copy(into, p.data[done:])
			b.readTo += int64(n)
			return n, nil
		case p.ended, p.status != 0 && p.version != b.version:
			b.noteFailure(p, false)
			return 0, errPieceFailed
		default:
			b.changed.Wait()
		}
	}
	return 0, io.EOF
}

// askForRest asks in one request for all that has not been read.
func (b *joinedBody) askForRest() (io.ReadCloser, error) {
	rest := &piece{offset: b.readTo, end: b.end}
	response, err := b.ask(b.ctx, rest, b.version.validator)
	if err != nil {
		return nil, err
	}
	v, _ := rest.versionOf(response)
	if response.StatusCode == http.StatusOK && b.version == (version{validatorOf(response), response.ContentLength}) {
		v = b.version
		_, err = io.CopyN(io.Discard, response.Body, b.readTo)
	}
	if v != b.version {
		err = fmt.Errorf("the object changed between two ranges, or the origin failed (status %d)", response.StatusCode)
	}
	if err != nil {
		_ = response.Body.Close()
		return nil, errors.Join(err, io.ErrUnexpectedEOF)
	}
	return response.Body, nil
}

// abandon ends the requests for pieces, and frees their memory.
func (b *joinedBody) abandon() {
	b.stopAsking()
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, p := range b.pieces {
		b.client.pieceBytes.Add(-p.heldBytes)
	}
	b.pieces = nil
}

// Close implements io.Closer.
func (b *joinedBody) Close() error {
	b.abandon()
	if b.rest != nil {
		return b.rest.Close()
	}
	return nil
}

// A closing is a body that calls a function when it is closed.
type closing struct {
	io.ReadCloser
	after func()
}

func (c closing) Close() error {
	defer c.after()
	return c.ReadCloser.Close()
}
