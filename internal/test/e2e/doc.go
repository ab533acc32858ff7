// Package e2e tests the whole product with real parts: ffmpeg, web players in Chromium, and the built commands.
package e2e
