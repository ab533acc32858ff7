// Package transcode makes a lower rendition of a fragmented MP4 segment from a higher one, with ffmpeg.
//
// ffmpeg only encodes the pictures. They go into a new fragment with the source's
// own timestamps, and with their parameter sets in the first sample, as in any virtual hit.
package transcode

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4/seekablebuffer"
)

const (
	// MaxSourceBytes limits the segment that is read.
	MaxSourceBytes = 64 << 20
	// After a failure the pool rests, so that a broken ffmpeg delays one request and not each.
	rest = time.Minute
)

// ErrBusy is returned when the pool has no free place, or is resting.
var ErrBusy = errors.New("no transcoder is free")

// A Job is one segment to make. The source must be 8-bit H.264 without other tracks.
type Job struct {
	Init, Segment []byte
	Width, Height int // 0 to keep the source's
	Kbps          float64
	DurationSec   float64
}

// A Pool runs a bounded number of single-threaded ffmpegs. It is safe for concurrent use.
type Pool struct {
	program string
	size    int

	mu           sync.Mutex
	running      int
	secPerSec    float64 // how long a second of video takes
	restingUntil time.Time
}

// NewPool returns a pool of that size.
func NewPool(program string, size int) *Pool {
	const firstGuess = 0.25
	return &Pool{program: program, size: size, secPerSec: firstGuess}
}

// Free returns how many jobs can start now.
func (p *Pool) Free() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.free()
}

func (p *Pool) free() int {
	if time.Now().Before(p.restingUntil) {
		return 0
	}
	return p.size - p.running
}

// ExpectedSec returns how long a segment of that length is likely to take.
func (p *Pool) ExpectedSec(durationSec float64) float64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.secPerSec * durationSec
}

// Make returns the new segment. It never waits for a place.
func (p *Pool) Make(ctx context.Context, job Job) (segment []byte, err error) {
	p.mu.Lock()
	if p.free() == 0 {
		p.mu.Unlock()
		return nil, ErrBusy
	}
	p.running++
	p.mu.Unlock()
	startedAt := time.Now()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.running--
		if err != nil {
			p.restingUntil = time.Now().Add(rest)
		} else {
			p.secPerSec += 0.3 * (time.Since(startedAt).Seconds()/job.DurationSec - p.secPerSec)
		}
	}()
	track, sequence, err := readSamples(job.Segment)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second+time.Duration(job.DurationSec*float64(time.Second)))
	defer cancel()
	stream, err := p.encode(ctx, job, len(track.Samples))
	if err == nil {
		err = replacePictures(track, stream)
	}
	if err != nil {
		return nil, err
	}
	var out seekablebuffer.Buffer
	err = (&fmp4.Part{SequenceNumber: sequence, Tracks: []*fmp4.PartTrack{track}}).Marshal(&out)
	return out.Bytes(), err
}

// readSamples joins the segment's fragments into one.
func readSamples(segment []byte) (*fmp4.PartTrack, uint32, error) {
	var parts fmp4.Parts
	err := parts.Unmarshal(segment)
	if err != nil || len(parts) == 0 ||
		slices.ContainsFunc(parts, func(p *fmp4.Part) bool { return len(p.Tracks) != 1 }) {
		return nil, 0, errors.Join(errors.New("the source is not fragmented MP4 with one track"), err)
	}
	track := parts[0].Tracks[0]
	for _, part := range parts[1:] {
		track.Samples = append(track.Samples, part.Tracks[0].Samples...)
	}
	if slices.ContainsFunc(track.Samples, func(s *fmp4.Sample) bool { return s.Duration == 0 }) {
		return nil, 0, errors.New("the source's fragments do not state their samples' durations")
	}
	return track, parts[0].SequenceNumber, nil
}

// encode returns an Annex B stream in the baseline profile, which every decoder
// takes and which keeps the pictures in the order in which they are shown.
func (p *Pool) encode(ctx context.Context, job Job, pictures int) ([]byte, error) {
	size := "iw:ih"
	if job.Width > 1 && job.Height > 1 {
		size = fmt.Sprintf("'min(iw,%d)':'min(ih,%d)'", job.Width&^1, job.Height&^1)
	}
	cmd := exec.CommandContext(ctx, p.program, strings.Fields(fmt.Sprintf(
		"-v error -xerror -protocol_whitelist pipe -threads 1 -filter_threads 1 -noautorotate -f mp4 "+
			"-ignore_editlist 1 -i pipe:0 -map 0:v:0 -vf scale=%s -fps_mode passthrough "+
			"-c:v libx264 -threads 1 -preset superfast -profile:v baseline -b:v %.0[2]fk -maxrate %.0[2]fk -bufsize "+
			"%.0[3]fk -g %[4]d -sc_threshold 0 -aud 1 -f h264 pipe:1",
		size, job.Kbps, job.Kbps*max(1, job.DurationSec/2), pictures+1))...)
	var complaint strings.Builder
	cmd.Stdin = io.MultiReader(bytes.NewReader(job.Init), bytes.NewReader(job.Segment))
	cmd.Stderr = &complaint
	cmd.WaitDelay = time.Second
	stream, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %.300s", p.program, err, complaint.String())
	}
	return stream, nil
}

// replacePictures keeps each sample's decoding time, and shows the pictures at the source's times in rising order.
func replacePictures(track *fmp4.PartTrack, stream []byte) error {
	delimiter := []byte{0, 0, 0, 1, byte(h264.NALUTypeAccessUnitDelimiter)}
	pictures := bytes.Split(stream, delimiter)[1:]
	if len(pictures) != len(track.Samples) {
		return fmt.Errorf("ffmpeg made %d pictures of %d", len(pictures), len(track.Samples))
	}
	decoded := make([]int64, len(pictures)+1)
	shown := make([]int64, len(pictures))
	for i, s := range track.Samples {
		decoded[i+1], shown[i] = decoded[i]+int64(s.Duration), decoded[i]+int64(s.PTSOffset)
	}
	slices.Sort(shown)
	for i, s := range track.Samples {
		var units h264.AnnexB
		if err := units.Unmarshal(slices.Concat(delimiter, pictures[i])); err != nil {
			return err
		}
		payload, err := h264.AVCC(units[1:]).Marshal()
		if err != nil {
			return err
		}
		s.Payload = payload
		s.PTSOffset = int32(shown[i] - decoded[i])
		s.IsNonSyncSample = i > 0
	}
	return nil
}
