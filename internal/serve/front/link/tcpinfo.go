package link

import "time"

// This file asks the kernel how far a connection's data has got. The
// return of a write says only that the kernel has taken the bytes.

// An infoReader reports false if the kernel does not tell. It is not safe for concurrent use.
type infoReader func() (tcpInfo, bool)

// tcpInfo is a connection's state.
type tcpInfo struct {
	RoundTrip  time.Duration // the least seen, which leaves out our own queue
	AckedBytes int64
	// Busy is the total time for which the connection has had data unsent or unacknowledged.
	Busy   time.Duration
	Ending bool // either side has begun to close it
	Closed bool // reset, or timed out
}
