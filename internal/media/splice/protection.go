package splice

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// Common encryption (ISO/IEC 23001-7) leaves the framing of a sample clear, so clear bytes can be added without the
// key.

var (
	errKeyRotation = errors.New("its keys change from segment to segment")
	errEncryption  = errors.New("its encryption is described in a way that cannot be corrected")
)

// piffUUID names an older copy of senc.
var piffUUID = []byte{0xa2, 0x39, 0x4f, 0x52, 0x5a, 0x9b, 0x4f, 0x14, 0xa2, 0x44, 0x6c, 0x42, 0x7c, 0x64, 0x8d, 0xf4}

// protection is how a track's samples are encrypted. It is zero for a clear track.
type protection struct {
	scheme, keyID string
	ivBytes       int // of each sample; 0 with a constant IV
	// group says the same as a seig entry: pattern, key id and IV.
	group string
}

// readProtection reads a sinf box. kind is what the sample description would be without encryption.
func readProtection(sinf []byte) (p protection, kind string, err error) {
	scheme, _, _ := fullBox(find(sinf, "schm"))
	p.scheme = string(scheme.bytes(4))
	if p.scheme != "cenc" && p.scheme != "cbcs" {
		return p, "", fmt.Errorf("its encryption scheme %q is neither cenc nor cbcs", p.scheme)
	}
	defaults, _, _ := fullBox(find(sinf, "schi", "tenc"))
	group := defaults.rest
	defaults.bytes(2)
	encrypted := defaults.uint(1) == 1
	p.ivBytes, p.keyID = int(defaults.uint(1)), string(defaults.bytes(16))
	if p.ivBytes == 0 {
		defaults.bytes(int(defaults.uint(1)))
	}
	if defaults.short || !encrypted {
		return p, "", errEncryption
	}
	if p.keyID == string(make([]byte, 16)) { // as with FairPlay, where only the playlist tells keys apart
		return p, "", errors.New("it is encrypted, and states no key id")
	}
	p.group = string(group[:len(group)-len(defaults.rest)])
	return p, string(find(sinf, "frma")), nil
}

func isKeyGroup(b box) bool {
	return (b.kind == "sgpd" || b.kind == "sbgp") && len(b.payload) >= 8 && string(b.payload[4:8]) == "seig"
}

func hasKeyGroups(container []byte) bool {
	for b := range boxes(container) {
		if isKeyGroup(b) {
			return true
		}
	}
	return false
}

// A seal is where a traf describes its samples' encryption.
type seal struct {
	// In the new moof; each is 0 if there is no such box.
	sencAt, saioAt int
	oldSencAt      int
	hasSizes       bool
}

// note is told each box of the traf that is copied, and where it was and will be in the moof.
func (s *seal) note(b box, oldAt, newAt int) error {
	switch {
	case isKeyGroup(b):
		return errKeyRotation
	case b.kind == "uuid" && bytes.HasPrefix(b.payload, piffUUID), b.kind == "senc" && s.sencAt > 0,
		b.kind == "saio" && s.saioAt > 0:
		return errEncryption
	case b.kind == "senc":
		s.sencAt, s.oldSencAt = newAt, oldAt
	case b.kind == "saio":
		s.saioAt = newAt
	case b.kind == "saiz":
		s.hasSizes = true
	}
	return nil
}

func payloadAt(moof []byte, at int) []byte {
	return moof[at+8 : at+int(binary.BigEndian.Uint32(moof[at:]))]
}

// correctSeal ends a traf: it points saio at where senc now is, and declares the added bytes clear.
func (f *fragment) correctSeal(t *track) error {
	const hasKind, sencHeaderBytes = 0x1, 16
	s := &t.seal
	if s.sencAt == 0 {
		if s.saioAt > 0 || s.hasSizes || t.encrypted {
			return errEncryption
		}
		return nil
	}
	if t.video && !t.encrypted {
		return errEncryption
	}
	if s.saioAt > 0 {
		offsets, flags, offsetBytes := fullBox(payloadAt(f.moof, s.saioAt))
		if flags&hasKind != 0 {
			offsets.bytes(8)
		}
		count, field := offsets.uint(4), offsets.rest
		if count != 1 || offsets.uint(offsetBytes) != uint64(s.oldSencAt+sencHeaderBytes) {
			return errEncryption
		}
		addTo(field[offsetBytes-4:], int64(s.sencAt-s.oldSencAt))
	}
	if !t.video {
		return nil
	}
	if err := f.growClearParts(payloadAt(f.moof, s.sencAt), t.grown); err != nil {
		return err
	}
	if f.player != nil && f.player.protection != f.protection {
		f.appendKeyGroup(t.samples)
	}
	return nil
}

// A growing sample has had parameter sets put in after its first keptBytes.
type growing struct {
	sample    int
	keptBytes int64
}

func (f *fragment) growClearParts(senc []byte, grown []growing) error {
	const hasSubsamples, subsampleBytes = 0x2, 6
	samples, flags, _ := fullBox(senc)
	samples.bytes(4)
	if len(grown) > 0 && flags != hasSubsamples {
		return errEncryption
	}
	for sample := 0; len(grown) > 0; sample++ {
		samples.bytes(f.protection.ivBytes)
		parts := samples.bytes(subsampleBytes * int(samples.uint(2)))
		if len(parts) == 0 {
			return errEncryption
		}
		if sample == grown[0].sample {
			clearBytes := int(binary.BigEndian.Uint16(parts))
			if int64(clearBytes) < grown[0].keptBytes || clearBytes+len(f.parameterSets) > math.MaxUint16 {
				return errEncryption
			}
			binary.BigEndian.PutUint16(parts, uint16(clearBytes+len(f.parameterSets)))
			grown = grown[1:]
		}
	}
	return nil
}

// appendKeyGroup gives the traf's samples their own IV and pattern, in place of those of the player's init segment.
func (f *fragment) appendKeyGroup(samples int) {
	const version1, firstLocalGroup = 1 << 24, 0x10001
	kind := binary.BigEndian.Uint32([]byte("seig"))
	group := f.protection.group
	f.moof = appendBox(f.moof, "sgpd", []uint32{version1, kind, uint32(len(group)), 1}, group)
	f.moof = appendBox(f.moof, "sbgp", []uint32{0, kind, 1, uint32(samples), firstLocalGroup}, "")
}
