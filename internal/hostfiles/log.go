package hostfiles

import (
	"fmt"
	"os"
	"sync"
)

// A Log is a file that is appended to, and can be opened anew after it has been rotated.
type Log struct {
	path string
	mu   sync.Mutex
	file *os.File
}

// OpenLog opens path, which is standard output if it is "-". For no path it returns nil.
func OpenLog(path string) (*Log, error) {
	if path == "" {
		return nil, nil
	}
	l := &Log{path: path, file: os.Stdout}
	return l, l.Reopen()
}

// Reopen does nothing on a nil Log.
func (l *Log) Reopen() error {
	if l == nil || l.path == "-" {
		return nil
	}
	file, err := os.OpenFile(l.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
	if err != nil {
		return fmt.Errorf("cannot write the access log: %w", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file != os.Stdout {
		_ = l.file.Close()
	}
	l.file = file
	return nil
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.file.Write(p)
}
