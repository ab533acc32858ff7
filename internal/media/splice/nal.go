package splice

import (
	"errors"
	"math"

	avc "github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	hevc "github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"
)

type codec int

const (
	h264 codec = iota + 1
	h265
	av1
	vp9
)

type unitKind int

const (
	otherUnit unitKind = iota
	delimiter          // must stay first in its sample
	sequenceSet
	otherSet
	// A closedPicture (IDR) cuts all ties with earlier pictures. Only there may parameter sets change.
	closedPicture
	otherPicture
)

// classify takes the first byte of a NAL unit.
func (c codec) classify(header byte) unitKind {
	if c == h264 {
		switch header & 0x1f {
		case 1, 2, 3, 4:
			return otherPicture
		case 5:
			return closedPicture
		case 7:
			return sequenceSet
		case 8:
			return otherSet
		case 9:
			return delimiter
		}
		return otherUnit
	}
	switch kind := header >> 1 & 0x3f; {
	case kind == 19 || kind == 20:
		return closedPicture
	case kind < 32:
		return otherPicture
	case kind == 33:
		return sequenceSet
	case kind == 32 || kind == 34:
		return otherSet
	case kind == 35:
		return delimiter
	}
	return otherUnit
}

// A picture is what a decoder and a display are set up for, apart from size.
type picture struct {
	chromaFormat, extraLumaBits, extraChromaBits uint32
	interlaced                                   bool
	hdrTransfer                                  int // 0 for standard dynamic range
	pixelShape                                   int // 0 for square; see notePixels
}

// notePixels takes a pixel's proportions, which are 0 if unknown. Shapes are 4% apart, for scaling to even sizes leaves
// errors that nobody sees.
func (p *picture) notePixels(width, height float64) {
	if width > 0 && height > 0 {
		p.pixelShape = int(math.Round(math.Log(width/height) / 0.04))
	}
}

// noteAspect takes a sequence parameter set's aspect_ratio_idc (H.264, table E-1), and the proportions that follow the
// last of its values.
func (p *picture) noteAspect(index uint8, width, height uint16) {
	listed := [...][2]uint16{
		2: {12, 11}, {10, 11}, {16, 11}, {40, 33}, {24, 11}, {20, 11}, {32, 11}, {80, 33}, {18, 11}, {15, 11}, {64, 33},
		{160, 99}, {4, 3}, {3, 2}, {2, 1},
	}
	if int(index) < len(listed) {
		width, height = listed[index][0], listed[index][1]
	}
	p.notePixels(float64(width), float64(height))
}

func (p *picture) noteTransfer(characteristics int) {
	const pq, hlg = 16, 18
	if characteristics == pq || characteristics == hlg {
		p.hdrTransfer = characteristics
	}
}

func (p picture) conflict(other picture) string {
	if p.hdrTransfer != other.hdrTransfer {
		return "different dynamic ranges"
	}
	if p.pixelShape != other.pixelShape {
		return "different pixel proportions"
	}
	return "different bit depths, chroma formats or scan types"
}

func (c codec) describe(unit []byte) (p picture, err error) {
	unreadable := errors.New("its sequence parameter set is unreadable")
	defer func() {
		if recover() != nil { // the library's parsers index by what the bytes say
			err = unreadable
		}
	}()
	if c == h264 {
		var sps avc.SPS
		if sps.Unmarshal(unit) != nil {
			return p, unreadable
		}
		// Profiles that do not state the chroma format have 4:2:0, which is 1.
		p = picture{
			max(sps.ChromaFormatIdc, 1), sps.BitDepthLumaMinus8, sps.BitDepthChromaMinus8, !sps.FrameMbsOnlyFlag, 0, 0,
		}
		if sps.VUI != nil {
			p.noteTransfer(int(sps.VUI.TransferCharacteristics))
			p.noteAspect(sps.VUI.AspectRatioIdc, sps.VUI.SarWidth, sps.VUI.SarHeight)
		}
		return p, nil
	}
	var sps hevc.SPS
	if sps.Unmarshal(unit) != nil {
		return p, unreadable
	}
	p = picture{
		chromaFormat:    sps.ChromaFormatIdc,
		extraLumaBits:   sps.BitDepthLumaMinus8,
		extraChromaBits: sps.BitDepthChromaMinus8,
	}
	if sps.VUI != nil {
		p.noteTransfer(int(sps.VUI.TransferCharacteristics))
		p.noteAspect(sps.VUI.AspectRatioIdc, sps.VUI.SarWidth, sps.VUI.SarHeight)
	}
	return p, nil
}
