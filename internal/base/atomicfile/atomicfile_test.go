package atomicfile_test

import (
	"errors"
	"io"
	"os"
	"syscall"
	"testing"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
)

func TestAPipeIsWrittenIntoAndNotReplaced(t *testing.T) {
	path := t.TempDir() + "/pipe"
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	reader, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	if err := atomicfile.Write(path, []byte("page")); err != nil {
		t.Fatal(err)
	}
	if got, err := io.ReadAll(reader); string(got) != "page" {
		t.Errorf("the pipe gave %q, %v", got, err)
	}
}

func TestALinkKeepsLeadingToTheFile(t *testing.T) {
	dir := t.TempDir()
	link, file := dir+"/link", dir+"/file"
	err := errors.Join(os.WriteFile(file, nil, 0o600), os.Symlink(file, link), atomicfile.Write(link, []byte("page")))
	if err != nil {
		t.Fatal(err)
	}
	if got, err := os.ReadFile(file); string(got) != "page" {
		t.Errorf("the file holds %q, %v", got, err)
	}
}
