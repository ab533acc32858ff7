// Package survive keeps a bug in one request or background job from ending the whole server.
package survive

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
)

// ErrPanicked is returned for work that ended in a panic.
var ErrPanicked = errors.New("a fault in nearhit")

// Run calls work. If that panics, it logs the stack and returns [ErrPanicked]. what names the work, as in "a fetch".
func Run(logger *slog.Logger, what string, work func()) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			logger.Error(what+" failed on a fault in nearhit; please report it", "cause", fmt.Sprint(cause), "stack",
				string(debug.Stack()))
			err = ErrPanicked
		}
	}()
	work()
	return nil
}
