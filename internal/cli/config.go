package cli

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"
	"github.com/alecthomas/kong"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

const maxConfigBytes = 1 << 20

// BeforeResolve is the hook at which kong takes further sources of flag values.
func (Flags) BeforeResolve(ctx *kong.Context) error {
	path := os.Getenv("NEARHIT_CONFIG")
	for _, step := range ctx.Path {
		if step.Flag != nil && step.Flag.Name == "config" {
			path = fmt.Sprint(ctx.Value(step).Interface())
		}
	}
	if path == "" {
		return nil
	}
	c, err := readConfig(path)
	if err != nil {
		return fmt.Errorf("config file %s: %w", path, err)
	}
	ctx.AddResolver(c)
	return nil
}

// A config maps flag names to values, as they would be typed.
type config struct {
	path   string
	values map[string][]string
}

// setting takes any TOML value but a table.
type setting []string

// UnmarshalTOML implements toml.Unmarshaler.
func (s *setting) UnmarshalTOML(value any) error {
	switch v := value.(type) {
	case map[string]any:
		return errors.New("sections are not used; write each flag as name = value")
	case []any:
		for _, item := range v {
			*s = append(*s, fmt.Sprint(item))
		}
	default:
		*s = setting{fmt.Sprint(v)}
	}
	return nil
}

func readConfig(path string) (*config, error) {
	text, err := textfile.ReadFile(path, maxConfigBytes)
	if err != nil {
		return nil, err
	}
	var settings map[string]setting
	if err := toml.Unmarshal(text, &settings); err != nil {
		return nil, fmt.Errorf(`%w; write lines such as cache-size = "10GB"`, err)
	}
	c := &config{path, map[string][]string{}}
	for name, values := range settings {
		name = strings.ReplaceAll(strings.ToLower(name), "_", "-")
		if _, repeated := c.values[name]; repeated {
			return nil, fmt.Errorf("%s is set twice, in two spellings; keep one", name)
		}
		c.values[name] = values
	}
	return c, nil
}

// Validate refuses a setting that no command has, which would otherwise be a silent typo.
func (c *config) Validate(app *kong.Application) error {
	known := map[string]bool{}
	var collect func(*kong.Node)
	collect = func(n *kong.Node) {
		for _, flag := range n.Flags {
			known[flag.Name] = true
		}
		for _, child := range n.Children {
			collect(child)
		}
	}
	collect(app.Node)
	for name := range c.values {
		if !known[name] {
			return fmt.Errorf("config file %s: there is no flag %q", c.path, name)
		}
	}
	return nil
}

// Resolve implements kong.Resolver, for which nil means no value.
func (c *config) Resolve(_ *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
	values, ok := c.values[flag.Name]
	switch {
	case !ok || slices.ContainsFunc(flag.Envs, func(name string) bool { return os.Getenv(name) != "" }):
		return nil, nil
	case flag.IsSlice() && flag.Target.Type().Elem().Kind() != reflect.String:
		// kong would read the items of a list as JSON, and so pass over the parser that the flag has for them.
		return kong.JoinEscaped(values, flag.Tag.Sep), nil
	case flag.IsSlice():
		items := make([]any, len(values))
		for i, v := range values {
			items[i] = v
		}
		return items, nil
	case len(values) != 1:
		return nil, fmt.Errorf("config file %s: it takes one value, not a list", c.path)
	}
	return values[0], nil
}
