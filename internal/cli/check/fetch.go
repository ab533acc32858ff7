package check

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// localSite stands for this machine's files. No host has that name.
const localSite = "http://local.invalid"

// localURL returns the URL under which a file is read, if target is no URL of an origin.
func localURL(target string) (address string, isLocal bool, err error) {
	if parsed, err := url.Parse(target); err == nil && parsed.Scheme == "file" {
		target = parsed.Path
	} else if strings.Contains(target, "://") {
		return target, false, nil
	}
	if info, err := os.Stat(target); err != nil || info.IsDir() {
		return "", true, fmt.Errorf(
			"%q is no file; give the path or the whole URL of an MPD or a multivariant playlist", target)
	}
	path, err := filepath.Abs(target)
	return localSite + (&url.URL{Path: filepath.ToSlash(path)}).EscapedPath(), true, err
}

// fetch gets an object, or a span of one.
func (c *checker) fetch(ctx context.Context, address string) (download, error) {
	file, span, isSpan := manifest.CutSpan(address)
	if !isSpan {
		span.Last = maxSegmentBytes - 1
	}
	if c.local && strings.HasPrefix(file, localSite+"/") {
		body, err := readFile(file, span)
		return download{url: file, body: body}, err
	}
	header := httpcache.Header{{Name: "User-Agent", Value: "nearhit-check"}}
	if isSpan {
		header.Add("Range", "bytes="+httpcache.Range(span).String())
	}
	return c.follow(ctx, file, header, span)
}

func readFile(address string, span manifest.Span) ([]byte, error) {
	_, escaped, _ := manifest.SplitURL(address)
	path, err := url.PathUnescape(escaped)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%q is not an ordinary file", path)
	}
	file, err := os.Open(filepath.FromSlash(path))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.NewSectionReader(file, span.First, min(span.Last+1-span.First, maxSegmentBytes)))
}

func (c *checker) follow(
	ctx context.Context, address string, header httpcache.Header, span manifest.Span,
) (download, error) {
	for range maxRedirects {
		response, err := c.doWithCookies(ctx, address, header)
		if errors.Is(err, origin.ErrNoRoute) {
			site, _, _ := manifest.SplitURL(address)
			_, host, _ := strings.Cut(site, "://")
			route := "/" + strings.ReplaceAll(host, ":", "-") + "=" + site + "/"
			return download{}, fmt.Errorf("it lies at another host; give that a path of its own with --origin %.200s",
				route)
		} else if err != nil {
			return download{}, err
		}
		body, err := readBody(response, span)
		location := response.Header.Get("Location")
		if response.StatusCode == http.StatusOK || response.StatusCode == http.StatusPartialContent {
			return download{address, httpcache.EndToEnd(response.Header), body}, err
		} else if location == "" {
			return download{}, fmt.Errorf("the origin answered %s", response.Status)
		}
		address = manifest.Resolve(address, location)
	}
	return download{}, errors.New("the origin redirects in a circle")
}

// doWithCookies keeps cookies as a browser does, because some CDNs move a manifest's token into one.
func (c *checker) doWithCookies(ctx context.Context, address string, header httpcache.Header) (*http.Response, error) {
	parsed, err := url.Parse(address)
	if err != nil {
		return c.client.Do(ctx, http.MethodGet, address, header) // an origin may take what is no proper URL
	}
	var cookies []string
	for _, cookie := range c.cookies.Cookies(parsed) {
		cookies = append(cookies, cookie.String())
	}
	if len(cookies) > 0 {
		header = append(slices.Clip(header), httpcache.Field{Name: "Cookie", Value: strings.Join(cookies, "; ")})
	}
	response, err := c.client.Do(ctx, http.MethodGet, address, header)
	if err == nil {
		c.cookies.SetCookies(parsed, response.Cookies())
	}
	return response, err
}

func readBody(response *http.Response, span manifest.Span) (body []byte, err error) {
	defer response.Body.Close()
	r := io.Reader(response.Body)
	if strings.EqualFold(response.Header.Get("Content-Encoding"), "gzip") {
		if r, err = gzip.NewReader(r); err != nil {
			return nil, err
		}
	}
	if response.StatusCode == http.StatusOK { // an origin may ignore Range
		if _, err := io.CopyN(io.Discard, r, span.First); err != nil {
			return nil, err
		}
	}
	return io.ReadAll(io.LimitReader(r, min(span.Last+1-span.First, maxSegmentBytes)))
}
