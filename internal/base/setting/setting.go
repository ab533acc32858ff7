// Package setting reads the tags by which a struct declares settings. They are those of kong, which makes flags of
// them, and one more:
//
//	restart:""    a change needs a restart, and is reported by the flag's name;
//	              on a struct, give a name for all its fields
//
// Besides kong's own types there are size for bytes, and lower for a word in any letter case.
package setting

import (
	"cmp"
	"fmt"
	"reflect"
	"time"

	"github.com/nearhit/nearhit/internal/base/bytesize"
)

// Defaults returns a struct whose fields have the values of their default tags. It leaves out those that name a
// variable, and panics on a bad one.
func Defaults[T any]() (settings T) {
	setDefaults(reflect.ValueOf(&settings).Elem())
	return settings
}

func setDefaults(settings reflect.Value) {
	for field, value := range settings.Fields() {
		var err error
		switch text, kind := field.Tag.Get("default"), field.Tag.Get("type"); {
		case value.Kind() == reflect.Struct:
			setDefaults(value)
		case text == "", text[0] == '$':
		case kind == "size":
			var size bytesize.Size
			err = size.UnmarshalText([]byte(text))
			value.SetInt(int64(size))
		case field.Type == reflect.TypeFor[time.Duration]():
			var duration time.Duration
			duration, err = time.ParseDuration(text)
			value.SetInt(int64(duration))
		default:
			_, err = fmt.Sscan(text, value.Addr().Interface())
		}
		if err != nil {
			panic(fmt.Errorf("the default of %s: %w", field.Name, err))
		}
	}
}

// KeepFixed gives each setting that needs a restart its value from the start, and returns the names of those that had
// changed.
func KeepFixed[T any](settings, atStart *T) (changed []string) {
	old := reflect.ValueOf(atStart).Elem()
	for field, value := range reflect.ValueOf(settings).Elem().Fields() {
		name, fixed := field.Tag.Lookup("restart")
		if before := old.FieldByIndex(field.Index); fixed && !same(value, before) {
			changed = append(changed, cmp.Or(name, field.Tag.Get("name")))
			value.Set(before)
		}
	}
	return changed
}

func same(a, b reflect.Value) bool {
	return reflect.DeepEqual(a.Interface(), b.Interface()) || (a.Kind() == reflect.Slice && a.Len()+b.Len() == 0)
}
