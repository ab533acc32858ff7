package cli

import (
	"crypto/x509"
	"fmt"
	"net/netip"
	"reflect"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/base/memory"
)

// Settings teach kong the types of package setting, and the defaults that depend on the environment.
func Settings() []kong.Option {
	return []kong.Option{
		kong.Vars{"data": defaultDataDir(), "memory": fmt.Sprintf("%dMB", memory.ForObjects()/1e6)},
		kong.NamedMapper("lower", fromText(func(text string) (string, error) { return strings.ToLower(text), nil })),
		kong.NamedMapper("size", fromText(func(text string) (int64, error) {
			var size bytesize.Size
			err := size.UnmarshalText([]byte(text))
			return int64(size), err
		})),
		kong.TypeMapper(reflect.TypeFor[netip.Prefix](), fromText(parseNetwork)),
		kong.TypeMapper(reflect.TypeFor[*x509.CertPool](),
			fromText(func(path string) (*x509.CertPool, error) { return Roots("its file", path) })),
	}
}

func fromText[T any](parse func(string) (T, error)) kong.MapperFunc {
	return func(ctx *kong.DecodeContext, target reflect.Value) error {
		var text string
		if err := ctx.Scan.PopValueInto("value", &text); err != nil {
			return err
		}
		value, err := parse(text)
		target.Set(reflect.ValueOf(value))
		return err
	}
}

func parseNetwork(text string) (netip.Prefix, error) {
	text = strings.TrimSpace(text)
	if address, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(address.Unmap(), address.Unmap().BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%q is not an address or a network such as 10.0.0.0/8", text)
	}
	return prefix, nil
}
