package manifest

import "bytes"

// IsChannelList reports whether a text is an M3U list of channels or songs, and no playlist of HLS.
func IsChannelList(text []byte) bool {
	return !bytes.Contains(text, []byte("#EXT-X-")) && bytes.Contains(text, []byte("#EXTINF"))
}

// WithSite puts a scheme and a host before each entry of a channel list that begins at the root.
// Tuners skip other entries, and a saved copy would lead nowhere.
func WithSite(list []byte, site string) (absolute []byte) {
	for line := range bytes.Lines(list) {
		if bytes.HasPrefix(line, []byte("/")) && !bytes.HasPrefix(line, []byte("//")) {
			absolute = append(absolute, site...)
		}
		absolute = append(absolute, line...)
	}
	return absolute
}
