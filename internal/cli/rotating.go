package cli

import (
	"fmt"
	"os"
	"sync"
)

// A RotatingLog is a file that is appended to, and can be opened anew after it has been rotated.
type RotatingLog struct {
	path string
	mu   sync.Mutex
	file *os.File
}

// OpenRotatingLog opens path, which is standard output if it is "-". For no path it returns nil.
func OpenRotatingLog(path string) (*RotatingLog, error) {
	if path == "" {
		return nil, nil
	}
	l := &RotatingLog{path: path, file: os.Stdout}
	return l, l.Reopen()
}

// Reopen does nothing on a nil RotatingLog.
func (l *RotatingLog) Reopen() error {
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

func (l *RotatingLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.file.Write(p)
}
