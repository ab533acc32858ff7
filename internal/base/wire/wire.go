// Package wire is the compact encoding of stored records. A record's layout is
// written once, as calls on a Codec that either writes or reads each field.
package wire

import (
	"encoding/binary"
	"math"
)

// A Codec writes fields to Data or, if made by Reader, takes them from it.
type Codec struct {
	Data []byte
	// Failed says that a read ran past the end. Fields read after that are zero.
	Failed bool

	reading, rounding bool
}

// Reader returns a codec that reads data. Strings are copied out of it.
func Reader(data []byte) Codec { return Codec{Data: data, reading: true} }

// Rounder returns a codec that stores nothing, and gives each number the value that it would be read back with.
func Rounder() Codec { return Codec{rounding: true} }

func (c *Codec) take(n int64) []byte {
	if n < 0 || n > int64(len(c.Data)) {
		c.Data, c.Failed = nil, true
		return nil
	}
	taken := c.Data[:n]
	c.Data = c.Data[n:]
	return taken
}

// Int codes any integer.
func Int[T ~int | ~int64 | ~uint8 | ~uint32 | ~uint64](c *Codec, v *T) {
	if c.rounding {
		return
	}
	if !c.reading {
		c.Data = binary.AppendVarint(c.Data, int64(*v))
		return
	}
	value, n := binary.Varint(c.Data)
	if n <= 0 {
		n = -1
	}
	c.take(int64(n))
	*v = T(value)
}

// Bool codes a truth value.
func (c *Codec) Bool(v *bool) {
	var n uint8
	if *v {
		n = 1
	}
	Int(c, &n)
	if c.reading {
		*v = n != 0
	}
}

// Decimal codes numbers to three decimal places.
func (c *Codec) Decimal(values ...*float64) { c.fixed(1e3, values) }

// Micro codes numbers to six decimal places.
func (c *Codec) Micro(values ...*float64) { c.fixed(1e6, values) }

// fixed stores a number that is not finite, or far too large, as 0.
func (c *Codec) fixed(scale float64, values []*float64) {
	for _, v := range values {
		var n int64
		if scaled := math.Round(*v * scale); math.Abs(scaled) < 1<<62 {
			n = int64(scaled)
		}
		Int(c, &n)
		if c.reading || c.rounding {
			*v = float64(n) / scale
		}
	}
}

// String codes strings of any bytes.
func (c *Codec) String(values ...*string) {
	for _, v := range values {
		n := int64(len(*v))
		Int(c, &n)
		if c.reading {
			*v = string(c.take(n))
		} else {
			c.Data = append(c.Data, *v...)
		}
	}
}

// Length codes the length of a list and, when reading, makes the list that long.
// The caller codes the items, each of which must take at least a byte.
func Length[S ~[]T, T any](c *Codec, list *S) {
	n := len(*list)
	Int(c, &n)
	if !c.reading {
		return
	}
	*list = nil
	if n < 0 || n > len(c.Data) {
		c.take(-1)
	} else if n > 0 {
		*list = make(S, n)
	}
}
