package splice

import "io"

// A Shape is what a segment's own bytes say.
type Shape struct {
	Plan      *Plan      // of fragmented MP4
	Transport *Transport // of MPEG-TS
	StartSec  float64
}

// Inspect reads a segment that belongs to init or, if that is nil, is MPEG-TS.
//
// A segment that is played behind its own init segment needs parameter sets only
// in its first sample, to undo those of a substitute before it, so only the start
// of r is read. For a substitute, set whole: every key frame then gets them,
// because browsers put those of the init segment back in front of each.
//
// If r has a method Size, that spares waiting for its end. Of MPEG-TS, whole reads on until the frame rate and the
// audio are known.
//
// The error says why the segment can take no part in virtual hits. With [ErrOpenStart]
// there may be a plan all the same, because a viewer who has had a virtual hit already.
func Inspect(r io.ReaderAt, init *Init, whole bool) (Shape, error) {
	if init == nil {
		transport, err := ReadTS(r, whole)
		if err != nil {
			return Shape{}, err
		}
		return Shape{Transport: transport, StartSec: transport.StartSec}, nil
	}
	plan, err := init.plan(r, whole)
	if plan == nil {
		return Shape{}, err
	}
	return Shape{Plan: plan, StartSec: plan.StartSec}, err
}
