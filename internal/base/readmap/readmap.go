// Package readmap is a map that goroutines share, and read without a lock.
package readmap

import "github.com/puzpuzpuz/xsync/v4"

// A Map is safe for concurrent use.
//
// It is an interface for the compiler's sake. The compiler builds all methods of a generic type again in
// each package that can reach it through a field, and xsync's map has enough of them to add minutes to a build.
type Map[K comparable, V any] interface {
	Load(key K) (value V, ok bool)
	Store(key K, value V)
	LoadAndDelete(key K) (value V, ok bool)
	Delete(key K)
}

// New returns an empty map.
func New[K comparable, V any]() Map[K, V] { return xsync.NewMap[K, V]() }
