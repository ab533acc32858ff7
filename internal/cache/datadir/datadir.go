// Package datadir keeps the small files that describe an edge's data directory.
package datadir

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
)

const (
	formatVersion = 1
	formatFile    = "nearhit.json"
	adminFile     = "admin-address"
)

type format struct {
	Version int    `json:"format_version"`
	Salt    string `json:"salt"`
}

// Prepare creates the directory if need be, checks its format version, and
// returns the secret with which its viewers' addresses are hashed.
func Prepare(dir string) (salt string, err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", fmt.Errorf("cannot create the data directory: %w; choose another with --data", err)
	}
	hideFromOthers(dir)
	path := filepath.Join(dir, formatFile)
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return "", fmt.Errorf("cannot read the data directory: %w", err)
	}
	var f format
	if json.Unmarshal(text, &f) == nil && f.Version > formatVersion {
		return "", fmt.Errorf(
			"the data directory %s has format version %d and this nearhit reads up to %d; upgrade nearhit",
			dir, f.Version, formatVersion)
	}
	if f.Salt != "" {
		return f.Salt, nil
	}
	f = format{formatVersion, rand.Text()}
	text, _ = json.Marshal(f) // a number and a string
	err = atomicfile.WritePrivate(path, append(text, '\n'))
	if atomicfile.IsDiskFull(err) { // viewers then get other names after the next start
		return f.Salt, nil
	}
	return f.Salt, err
}

// hideFromOthers is for the files that earlier releases left readable. The directory itself may be the operator's, and
// stays as it is.
func hideFromOthers(dir string) {
	for _, name := range []string{"titles", "fill.json", "fleet-position", "nats", "acme"} {
		_ = filepath.WalkDir(filepath.Join(dir, name), func(path string, entry fs.DirEntry, err error) error {
			if err != nil {
				return err // it is not there
			}
			if info, err := entry.Info(); err == nil && info.Mode().Perm()&0o077 != 0 &&
				entry.Type() != fs.ModeSymlink {
				_ = os.Chmod(path, info.Mode().Perm()&0o700) // a disk without modes refuses
			}
			return nil
		})
	}
}

// SetAdmin notes where the edge that holds the directory can be asked.
func SetAdmin(dir, address string) error {
	if Admin(dir) == address { // on a full disk, it might not be written again
		return nil
	}
	return os.WriteFile(filepath.Join(dir, adminFile), []byte(address+"\n"), 0o600)
}

// Admin returns what was last given to SetAdmin, or nothing.
func Admin(dir string) string {
	text, _ := os.ReadFile(filepath.Join(dir, adminFile))
	return strings.TrimSpace(string(text))
}

// FreeBytes returns what is left of a folder's disk, and whether that is so little that writes may fail.
func FreeBytes(dir string) (freeBytes int64, full bool) {
	const leastBytes = 100e6
	var disk unix.Statfs_t
	if unix.Statfs(dir, &disk) != nil {
		return 0, false
	}
	free := float64(disk.Bavail) * float64(disk.Bsize)
	return int64(free), free < leastBytes
}

// Salt returns what Prepare did, or nothing if that cannot be read.
func Salt(dir string) string {
	var f format
	text, _ := os.ReadFile(filepath.Join(dir, formatFile))
	_ = json.Unmarshal(text, &f)
	return f.Salt
}
