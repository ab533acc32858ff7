package e2e

import (
	"bytes"
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"math"
	"slices"
	"testing"

	"github.com/abema/go-mp4"
)

// This file reads segments as a player would, with an MP4 library that the edge does not use. ffmpeg cannot do the
// decrypting, because it ignores seig groups.

func boxesAt(t *testing.T, data []byte, path ...string) []*mp4.BoxInfo {
	t.Helper()
	var types mp4.BoxPath
	for _, kind := range path {
		types = append(types, mp4.StrToBoxType(kind))
	}
	found, err := mp4.ExtractBox(bytes.NewReader(data), nil, types)
	if err != nil {
		t.Fatal(path, err)
	}
	return found
}

// boxAt returns the first box at a path, or nil.
func boxAt[B any](t *testing.T, data []byte, path ...string) *B {
	t.Helper()
	found := boxesAt(t, data, path...)
	if len(found) == 0 {
		return nil
	}
	b := found[0]
	box, _, err := mp4.UnmarshalAny(bytes.NewReader(data[b.Offset+b.HeaderSize:]), b.Type, b.Size-b.HeaderSize,
		b.Context)
	if err != nil {
		t.Fatal(path, err)
	}
	return any(box).(*B)
}

// shownMS returns when each picture of a segment's first fragment is shown.
func shownMS(t *testing.T, init, segment []byte) (times []int) {
	t.Helper()
	if init == nil {
		return nil
	}
	header := boxAt[mp4.Tfhd](t, segment, "moof", "traf", "tfhd")
	run := boxAt[mp4.Trun](t, segment, "moof", "traf", "trun")
	defaults := boxAt[mp4.Trex](t, init, "moov", "mvex", "trex")
	if header.TrackID != defaults.TrackID {
		t.Errorf("track %d behind an init segment of track %d", header.TrackID, defaults.TrackID)
	}
	ticks := int64(boxAt[mp4.Tfdt](t, segment, "moof", "traf", "tfdt").GetBaseMediaDecodeTime())
	if edits := boxAt[mp4.Elst](t, init, "moov", "trak", "edts", "elst"); edits != nil {
		ticks -= edits.GetMediaTime(0)
	}
	timescale := float64(boxAt[mp4.Mdhd](t, init, "moov", "trak", "mdia", "mdhd").Timescale)
	for i, e := range run.Entries {
		times = append(times, int(math.Round(1e3*float64(ticks+run.GetSampleCompositionTimeOffset(i))/timescale)))
		ticks += int64(cmp.Or(e.SampleDuration, header.DefaultSampleDuration, defaults.DefaultSampleDuration))
	}
	return times
}

// decrypted joins an init segment and segments into a clear file.
func decrypted(t *testing.T, dir string, init []byte, bodies [][]byte) (file []byte) {
	t.Helper()
	file = slices.Clone(init)
	var defaults []byte // as in a seig entry
	if at := bytes.Index(init, []byte("tenc")); at > 0 {
		defaults = init[at+8:]
		copy(file[bytes.Index(init, []byte("encv")):], init[bytes.Index(init, []byte("frma"))+4:][:4])
		copy(file[bytes.Index(init, []byte("sinf")):], "free")
	}
	for _, body := range bodies {
		body = slices.Clone(body)
		switch {
		case defaults != nil:
			decryptFragment(t, body, defaults, bytes.Contains(init, []byte("cbcs")))
		case init == nil && bytes.Contains(fromDisk(dir, "v1.m3u8"), []byte("METHOD=AES-128")):
			// ffmpeg's IV is that of its first segment, 0
			block, _ := aes.NewCipher([]byte("0123456789abcdef"))
			cipher.NewCBCDecrypter(block, make([]byte, aes.BlockSize)).CryptBlocks(body, body)
			body = body[:len(body)-int(body[len(body)-1])]
		}
		file = append(file, body...)
	}
	return file
}

// decryptFragment finds each sample's IV and clear parts by saio and saiz.
func decryptFragment(t *testing.T, segment, group []byte, cbcs bool) {
	t.Helper()
	sizes := boxAt[mp4.Saiz](t, segment, "moof", "traf", "saiz")
	if sizes == nil { // a clear lead
		return
	}
	for _, b := range boxesAt(t, segment, "moof", "traf", "sgpd") {
		group = slices.Clone(segment[b.Offset+24 : b.Offset+b.Size])
	}
	key := slices.Clone(group[4:20])
	for i := range key {
		key[i] += 0x11
	}
	block, _ := aes.NewCipher(key)
	moofAt, run := boxesAt(t, segment, "moof")[0].Offset, boxAt[mp4.Trun](t, segment, "moof", "traf", "trun")
	info := segment[moofAt+boxAt[mp4.Saio](t, segment, "moof", "traf", "saio").GetOffset(0):]
	data := segment[int(moofAt)+int(run.DataOffset):]
	for i, e := range run.Entries {
		own, iv, sample := info[:sizes.DefaultSampleInfoSize], make([]byte, aes.BlockSize), data[:e.SampleSize]
		if len(own) == 0 {
			own = info[:sizes.SampleInfoSize[i]]
		}
		copy(iv, own[:group[3]])
		if group[3] == 0 {
			copy(iv, group[21:][:group[20]])
		}
		counter := cipher.NewCTR(block, iv)
		for part := range slices.Chunk(own[group[3]+2:], 6) {
			secret := sample[binary.BigEndian.Uint16(part):][:binary.BigEndian.Uint32(part[2:])]
			sample = sample[int(binary.BigEndian.Uint16(part))+len(secret):]
			if !cbcs {
				counter.XORKeyStream(secret, secret)
				continue
			}
			chain := cipher.NewCBCDecrypter(block, iv)
			for at := 0; at+aes.BlockSize <= len(secret); at += 10 * aes.BlockSize { // one block in ten
				chain.CryptBlocks(secret[at:at+aes.BlockSize], secret[at:at+aes.BlockSize])
			}
		}
		if len(sample) != 0 {
			t.Errorf("the parts of sample %d leave out %d bytes", i, len(sample))
		}
		info, data = info[len(own):], data[e.SampleSize:]
	}
	for _, kind := range []string{"saiz", "saio", "senc", "sgpd", "sbgp"} {
		for _, b := range boxesAt(t, segment, "moof", "traf", kind) {
			copy(segment[b.Offset+4:], "free")
		}
	}
}
