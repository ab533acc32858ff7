package e2e

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// BenchmarkVirtualHitsByPackaging sends the same cached megabyte as an exact and as a virtual hit, in turns, over one
// connection.
func BenchmarkVirtualHitsByPackaging(b *testing.B) {
	const noisy, turn = "-filter:v:2 noise=alls=100:allf=t -b:v:2 8M -maxrate:v:2 8M -bufsize:v:2 8M ", 50
	for name, options := range map[string]string{
		"plain":        h264 + noisy + ";",
		"mixed":        mixed + noisy + ";",
		"segment-base": h264 + noisy + ";" + inFiles,
		"av1":          av1 + noisy + ";",
		"vp9":          vp9 + noisy + ";",
		"cenc":         h264 + noisy + ";" + packagings["cenc"],
		"cbcs":         h264 + noisy + ";" + packagings["cbcs"],
		"ts-ranges":    h264 + noisy + hls + "-hls_flags single_file v%v.m3u8",
		"aes-128":      noisy + hlsSealed.options,
	} {
		b.Run(name, func(b *testing.B) {
			dir := b.TempDir()
			if strings.Contains(options, ";") {
				packageTitle(b, dir, 5, options)
			} else {
				output(b, ffmpeg(b, dir, encodeArgs("-t 5", options)...))
			}
			r := edgetest.Start(b, site(dir), edgetest.Closest, trustAES128)
			listed := listing(b, r, "master.m3u8")
			r.Warm(listed[2][3].URL)
			conn, err := net.Dial("tcp", strings.TrimPrefix(r.URL, "http://"))
			if err != nil {
				b.Fatal(err)
			}
			defer conn.Close()
			reader := bufio.NewReaderSize(conn, 256<<10)
			spend := func(rung int, wantStatus string) float64 {
				startedAt := time.Now()
				for range turn {
					_, _ = fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: edge\r\n\r\n",
						strings.TrimPrefix(listed[rung][3].URL, r.URL))
					response, err := http.ReadResponse(reader, nil) //nolint:bodyclose // the body is read past below
					if err != nil || response.Header.Get("Cache-Status") != wantStatus {
						b.Fatal(err, response)
					}
					_, _ = reader.Discard(int(response.ContentLength))
				}
				return time.Since(startedAt).Seconds()
			}
			var ratios []float64
			for b.Loop() {
				ratios = append(ratios, spend(2, "nearhit;hit")/spend(1, edgetest.Virtual))
			}
			slices.Sort(ratios)
			b.ReportMetric(ratios[len(ratios)/2], "virtual÷exact")
			b.ReportMetric(float64(len(fromDisk(dir, listed[2][3].URL)))/1e6, "MB")
		})
	}
}
